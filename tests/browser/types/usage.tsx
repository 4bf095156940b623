// Never run: tsc checks that the declarations accept these uses, and refuse the marked ones.

import { bffSigner, gatedFetch, gatewayFetch, proxyUrl, uploadFile } from "sign-gateway";
import type * as Main from "sign-gateway";
import { gatewayProxy, gatewayRewrites, serverSigner } from "sign-gateway/next";
import type * as Next from "sign-gateway/next";
import { SignedImage, useGenerate, useRealtime, useSignedUrl, useUsage } from "sign-gateway/react";
import { useUpload } from "sign-gateway/react";
import type * as Hooks from "sign-gateway/react";

// Every type that version 0.1.0 exported.
export type Released = [
  [Main.GatewayError, Main.GateOptions, Main.GatedFetchOptions, Main.GatewayFetchInit, Main.Signer],
  [Main.SignerOptions, Main.RealtimeState, Main.RealtimeOptions, Main.RealtimeSession],
  [Main.WidgetOptions, Next.ServerSignerOptions, Hooks.SigningOptions, Hooks.SignedImageProps],
  [Hooks.GenerateOptions, Hooks.Generation<string>, Hooks.UseRealtimeOptions, Hooks.Usage],
];
export interface Extended extends Main.GatedFetchOptions {
  label: string;
}
document.addEventListener("bff:error", (event) => event.detail.code.length);

export const base: string = proxyUrl("chat");
export const proxy = gatewayProxy({ addressHeader: "cf-connecting-ip" });
export const uploaded: Promise<{ key: string; publicUrl: string }> = uploadFile(new Blob(), {
  onProgress: ({ fraction }) => fraction.toFixed(),
  signal: AbortSignal.timeout(1),
});

// @ts-expect-error a path is not a file
uploadFile("a.png");

export function Uploader() {
  const { upload, data, progress } = useUpload();
  const { usage } = useUsage();
  const left: string | undefined = usage?.money?.left;
  // @ts-expect-error a shop that counts in credits has no money
  usage?.money.left;
  // @ts-expect-error there is no data before an upload
  data.key;
  return (
    <label title={`${left} ${progress.toFixed()}`}>
      <input type="file" onChange={(event) => upload(event.target.files?.[0])} />
      <SignedImage src={{ src: "/logo.svg", width: 1, height: 1 }} fill priority alt="" />
    </label>
  );
}

export const dropIn: typeof fetch = gatewayFetch;
export const signed: Promise<string> = bffSigner(undefined, { gateway: "http://a" })("http://b");
export const rewrites: { source: string; destination: string }[] = gatewayRewrites("http://a");
export const hero: Promise<string> = serverSigner({ claims: { aud: "a" } })("http://b");

// @ts-expect-error a stream cannot be sent again
gatedFetch("/api/generate", { body: new ReadableStream() });

export function Shop() {
  const { generate, data } = useGenerate();
  const { url } = useSignedUrl(data?.images[0].url);
  const { send } = useRealtime({ onOpen: (send) => send("hello") });
  const left: number | undefined = useUsage().usage?.creditsLeft;
  return (
    <button onClick={() => generate({ prompt: "a" }).then(() => send(`${left}`))}>
      <SignedImage src={url} widths={[400, 800]} sizes="50vw" alt="" />
      {/* @ts-expect-error a function needs widths */}
      <SignedImage src={(width: number) => `${width}`} />
    </button>
  );
}
