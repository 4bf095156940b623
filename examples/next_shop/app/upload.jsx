"use client";

import { useUpload } from "sign-gateway/react";

export function Upload({ onUploaded }) {
  const { upload, cancel, isPending, progress, error } = useUpload();

  async function choose({ target }) {
    const [file] = target.files;
    target.value = ""; // so that the same file can be chosen again
    const uploaded = await upload(file);
    if (uploaded) onUploaded(uploaded.publicUrl);
  }

  return (
    <form>
      <label htmlFor="picture">Or use your own picture</label>
      <input id="picture" type="file" accept="image/png,image/jpeg,image/webp" onChange={choose} />
      {isPending && (
        <>
          <progress value={progress} aria-label="Upload" />
          <button type="button" className="quiet" onClick={cancel}>
            Cancel
          </button>
        </>
      )}
      <p role="alert">{error?.message}</p>
    </form>
  );
}
