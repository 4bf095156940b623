"""A Django shop whose own login passes the gate. examples/README.md says how to run it."""

import os
from pathlib import Path
from urllib.parse import urlencode

import django
from django.conf import settings
from django.core.management import execute_from_command_line
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.urls import path

settings.configure(
    SECRET_KEY=os.environ["DJANGO_SECRET_KEY"],  # the gateway never sees it
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=[f"django.contrib.{app}" for app in ("auth", "contenttypes", "sessions")],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "django_shop.db"}},
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "DIRS": [Path(__file__).parent / "templates"],
            "OPTIONS": {"context_processors": ["django.contrib.auth.context_processors.auth"]},
        }
    ],
    LOGIN_REDIRECT_URL="/",
    LOGOUT_REDIRECT_URL="/",
)
django.setup()

from django.contrib.auth.views import LoginView, LogoutView  # noqa: E402  # these need the set-up


# All that the gateway needs. It calls this with the visitor's sessionid cookie.
def whoami(request: HttpRequest) -> JsonResponse:
    if not request.user.is_authenticated:
        return JsonResponse({"user": None})
    groups = [group.name for group in request.user.groups.all()]
    return JsonResponse({"user": {"id": request.user.pk, "groups": groups}})


def storefront(request: HttpRequest) -> HttpResponse:
    artwork = os.environ.get("ARTWORK_URL", "https://shop.example/barn.png")
    images = os.environ.get("SNOWCONE_IMAGE_BASE", "https://img.snowcone.app")
    query = urlencode({"asset": artwork, "shop": os.environ["SNOWCONE_SHOP_ID"]})
    context = {
        "gateway": os.environ.get("GATEWAY_URL", "http://127.0.0.1:8000"),
        "unsigned_url": f"{images}/BEEB77?{query}",
    }
    return render(request, "storefront.html", context)


urlpatterns = [
    path("", storefront),
    path("whoami", whoami),
    path("sign-in", LoginView.as_view(template_name="sign_in.html")),
    path("sign-out", LogoutView.as_view()),
]

if __name__ == "__main__":
    execute_from_command_line()
