import NextAuth from "next-auth";
import Credentials from "next-auth/providers/credentials";
import { isSameSecret } from "./secrets.js";

/** The one account. Your own providers go in its place. */
const shopper = Credentials({
  name: "the shopper's password",
  credentials: { password: { label: "Password", type: "password" } },
  authorize({ password }) {
    const isRight = isSameSecret(password, process.env.SHOPPER_PASSWORD);
    return isRight ? { id: "shopper", name: "Shopper" } : null;
  },
});

export const { auth, handlers, signOut } = NextAuth({
  providers: [shopper],
  callbacks: {
    // The gateway asks /api/auth/session for user.id, which Auth.js leaves out by default.
    session: ({ session, token }) => ({ ...session, user: { ...session.user, id: token.sub } }),
  },
});
