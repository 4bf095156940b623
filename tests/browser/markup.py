"""Putting images on a page, and seeing them load."""

from html import escape

PIXEL = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>'
FAR_DOWN = '<div style="height: 5000px"></div>'


def images(*urls):
    return "".join(f'<img width=80 height=80 data-sign-src="{escape(url)}">' for url in urls)


def wait_for_images(page, count):
    loaded = "[...document.images].filter((image) => image.naturalWidth > 0)"
    page.wait_for_function(f"{loaded}.length === {count}")


def add(page, html):
    page.evaluate("(html) => document.body.insertAdjacentHTML('beforeend', html)", html)
