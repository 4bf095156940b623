"""A stand-in for the image edge: a signed URL redirects to a mockup, any other is refused."""

import hmac
import secrets

from bff.sandbox.mockups import FindPicture, draw_mockup, no_picture
from bff.sandbox.standin import NOT_FOUND, Reply, Request, StandIn, error_reply, svg_reply


def digest(secret: str, text: str) -> str:
    # Latin-1 gives back the bytes that the HTTP server read.
    return hmac.new(secret.encode(), text.encode("latin-1"), "sha256").hexdigest()


def signature_error(target: str, secret: str) -> str | None:
    """Return the vendor's message for a raw request target's bad signature, or None if valid."""
    signed_part, separator, signature = target.rpartition("&signature=")
    if not separator:
        return "Missing required signature"
    if not hmac.compare_digest(signature.encode(), digest(secret, signed_part).encode()):
        return "Invalid signature"
    return None


class Edge(StandIn):
    def __init__(self, *, shop_id: str, secret: str) -> None:
        self.shop_id = shop_id
        self.secret = secret
        self.locked = True  # the dashboard's `require_signed_urls`
        self.find_picture: FindPicture = no_picture
        self._render_key = secrets.token_hex()

    def answer(self, request: Request) -> Reply:
        match request.path.split("/"):
            case ["", product] if product:
                return self._resolve(request)
            case ["", "renders", ticket, product]:
                target = request.target.removeprefix(f"/renders/{ticket}")
                if ticket == digest(self._render_key, target):
                    return svg_reply(draw_mockup(product, request.query, self.find_picture))
        return NOT_FOUND

    def _resolve(self, request: Request) -> Reply:
        if request.query.get("shop") != self.shop_id:
            return error_reply(404, "not_found", "No such shop")
        is_checked = self.locked or "signature" in request.query
        if is_checked and (error := signature_error(request.target, self.secret)):
            return error_reply(403, "permission_denied", error)
        # Without the ticket, a request to /renders/ would skip the signature check.
        ticket = digest(self._render_key, request.target)
        return Reply(302, headers={"Location": f"/renders/{ticket}{request.target}"})
