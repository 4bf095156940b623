"use client";

import { useEffect, useState } from "react";
import { SignedImage, useGenerate, useRealtime, useUsage } from "sign-gateway/react";
import { PRODUCTS, mockupUrl } from "./catalog.js";
import { Chat } from "./chat.jsx";
import { Upload } from "./upload.jsx";

export function Studio({ shop }) {
  const { generate, error, isPending } = useGenerate();
  const { usage, error: gateError } = useUsage();
  const [artwork, setArtwork] = useState(shop.artwork);
  const worth = usage?.money ? `, worth ${usage.money.left} ${usage.money.currency}` : "";

  async function submit(event) {
    event.preventDefault();
    const reply = await generate({ prompt: event.target.elements.prompt.value });
    if (reply) setArtwork(reply.images[0].url);
  }

  return (
    <div className="studio">
      <aside>
        <form onSubmit={submit}>
          <label htmlFor="prompt">Describe your own</label>
          <input id="prompt" maxLength={120} required placeholder="a pink moon…" />
          <button disabled={isPending || !usage}>Generate</button>
          <output>{usage && `${usage.caller} · ${usage.creditsLeft} left today${worth}`}</output>
          <p role="alert">{(error ?? gateError)?.message}</p>
        </form>
        <Upload onUploaded={setArtwork} />
        <Chat />
        <LivePreview artwork={artwork} />
      </aside>
      <ul>
        {PRODUCTS.map(({ id, name, price }) => (
          <li key={id}>
            <SignedImage src={mockupUrl(shop, id, artwork)} width={400} height={400} alt="" />
            <h2>{name}</h2>
            <span>${price}</span>
          </li>
        ))}
      </ul>
    </div>
  );
}

/** The messages are the sandbox's: Snowcone does not publish its own. */
function LivePreview({ artwork }) {
  const [turn, setTurn] = useState(0);
  const design = JSON.stringify({ product: "tee", asset: artwork, "opt.turn": turn });
  const { state, send, lastMessage } = useRealtime({ onOpen: (resend) => resend(design) });
  useEffect(() => send(design), [send, design]);
  const picture =
    lastMessage && `data:image/svg+xml,${encodeURIComponent(JSON.parse(lastMessage).svg)}`;

  return (
    <figure>
      <img src={picture} width={400} height={400} alt="" />
      <figcaption data-state={state}>Live preview: {state}</figcaption>
      <label>
        Angle
        <input
          type="range"
          min={-45}
          max={45}
          value={turn}
          onChange={(event) => setTurn(event.target.value)}
        />
      </label>
    </figure>
  );
}
