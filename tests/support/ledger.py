"""Writes straight to a store's ledger, each as a call of its own."""

import os

from bff.store.base import Entry


def charge(store, lines, credits):
    return store.post([Entry(os.urandom(8).hex(), 0, credits, lines, "", is_final=True)])[0]


def refund(store, lines, credits):
    store.post([Entry(os.urandom(8).hex(), 1, 0, lines, "", confirmed=credits, is_final=True)])
