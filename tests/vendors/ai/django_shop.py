"""A Django project in one file, with a costly view that trusts only the gateway."""

import os
import sys
from wsgiref.simple_server import make_server

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, HttpResponseForbidden
from django.urls import path
from django.utils.crypto import constant_time_compare
from django.views.decorators.csrf import csrf_exempt


@csrf_exempt
def remove(request):
    expected = f"Bearer {os.environ['VENDOR_KEY']}"
    if not constant_time_compare(request.headers.get("Authorization", ""), expected):
        return HttpResponseForbidden()
    if "photo" not in request.FILES:
        return HttpResponse("Send a photo.", status=400, content_type="text/plain")
    who = f"{request.headers['BFF-Caller']} {request.headers['BFF-Tier']} ".encode()
    cutout = who + request.FILES["photo"].read()[::-1]
    return HttpResponse(cutout, content_type="image/png", headers={"BFF-Credits": "2"})


urlpatterns = [path("base/remove", remove)]

if __name__ == "__main__":
    settings.configure(
        ROOT_URLCONF=__name__,
        SECRET_KEY="only-for-this-test",
        ALLOWED_HOSTS=["127.0.0.1"],
        MIDDLEWARE=["django.middleware.csrf.CsrfViewMiddleware"],
    )
    make_server("127.0.0.1", int(sys.argv[1]), get_wsgi_application()).serve_forever()
