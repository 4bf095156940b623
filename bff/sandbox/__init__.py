"""Local stand-ins for the vendors, and the demo shop that runs against them.

The stand-ins share no code with the gateway, so a signature they accept has been checked by a
second implementation. They follow the vendors' documents, which is no proof about the vendors.
"""
