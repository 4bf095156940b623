// Components for the React tests, which a server renders and a page hydrates.

import * as Dialog from "@radix-ui/react-dialog";
import { StrictMode, useEffect } from "react";
import {
  SignedImage,
  useGenerate,
  useRealtime,
  useSignedUrl,
  useUpload,
  useUsage,
} from "sign-gateway/react";

const Shown = (values) => <output>{JSON.stringify(values)}</output>;

function Grid({ urls, ...props }) {
  return urls.map((url, index) => (
    <SignedImage key={index} src={url} alt="" width={80} height={80} {...props} />
  ));
}

function Link({ url }) {
  const signed = useSignedUrl(url);
  return <Shown url={signed.url} error={signed.error?.code} />;
}

function Generator({ prompt }) {
  const { generate, data, error, isPending } = useGenerate();
  const { usage } = useUsage();
  useEffect(() => void generate({ prompt }), [generate, prompt]);
  const [image, credits] = [data?.images[0].url, usage?.today.credits];
  return <Shown {...{ image, isPending, credits }} error={error?.code} />;
}

function Usage() {
  return <Shown tier={useUsage().usage?.tier} />;
}

function Spent() {
  return <Shown credits={useUsage().usage?.today.credits} />;
}

function Picture(props) {
  return (
    <div style={{ position: "relative", width: 120, height: 90 }}>
      <SignedImage alt="" {...props} />
    </div>
  );
}

function Uploader() {
  const { upload, cancel, reset, data, error, isPending, progress } = useUpload();
  const uploads = useUsage().usage?.today.upload;
  return (
    <>
      <input type="file" onChange={(event) => upload(event.target.files[0])} />
      <button onClick={cancel}>Cancel</button>
      <button onClick={reset}>Reset</button>
      <Shown {...{ isPending, progress, uploads }} file={data?.key} error={error?.code} />
    </>
  );
}

function Editor({ product, enabled }) {
  const { state, send, lastMessage } = useRealtime({ enabled, headers: {} });
  return (
    <>
      <Sender {...{ send, product }} />
      <Shown state={state} hasMessage={lastMessage?.includes("<svg")} />
    </>
  );
}

function Sender({ send, product }) {
  useEffect(() => send(JSON.stringify({ product })), [send, product]);
}

function Basket() {
  return (
    <Dialog.Root defaultOpen>
      <Dialog.Portal>
        <Dialog.Overlay style={{ position: "fixed", inset: 0 }} />
        <Dialog.Content
          aria-describedby={undefined}
          style={{ position: "fixed", top: 50, transform: "translateX(9px)", overflow: "hidden" }}
        >
          <Dialog.Title>Basket</Dialog.Title>
          <Dialog.Close>Close</Dialog.Close>
        </Dialog.Content>
      </Dialog.Portal>
    </Dialog.Root>
  );
}

const PARTS = { Grid, Link, Generator, Usage, Spent, Picture, Uploader, Editor, Basket };

/**
 * `parts` has the props of each component to show, by its name. This is not itself a component:
 * Strict Mode runs the first effects twice only when it is at the root.
 */
export function shop(parts) {
  const shown = Object.entries(parts).map(([name, props]) => {
    const Part = PARTS[name];
    return <Part key={name} {...props} />;
  });
  return <StrictMode>{shown}</StrictMode>;
}
