import { useCallback, useRef, useState } from "react";
import { uploadFile } from "../upload.js";
import { useLatest } from "./use-latest.js";

/** @import { GatewayError, UploadOptions, UploadedFile } from "../index.js" */

/** @typedef {Omit<UploadOptions, "signal">} UseUploadOptions */

/**
 * @typedef {object} Upload
 * @property {(file: Blob | null | undefined) => Promise<UploadedFile | undefined>} upload
 *   Starts an upload, and cancels any other. Resolves with undefined if it is cancelled, or after a
 *   failure, which is put in `error`. It ignores a missing file, as from a dismissed file picker.
 * @property {UploadedFile | undefined} data The last uploaded file. It stays until the next.
 * @property {GatewayError | undefined} error
 * @property {boolean} isPending
 * @property {number} progress From 0 to 1.
 * @property {() => void} cancel Stops the pending upload, and keeps `data`.
 * @property {() => void} reset Stops the pending upload, and forgets `data` and `error`.
 */

const IDLE = { data: undefined, error: undefined, isPending: false, progress: 0 };

/**
 * Uploads one file at a time to the shop's bucket, and holds its progress and outcome.
 *
 * Unmounting cancels nothing: the promise still delivers the result.
 *
 * @param {UseUploadOptions} [options]
 * @returns {Upload}
 */
export function useUpload(options = {}) {
  const latest = useLatest(options);
  const [state, setState] = useState(IDLE);
  const running = useRef(undefined);

  const upload = useCallback(
    async (file) => {
      if (!file) return undefined;
      // A double click, or an effect that Strict Mode runs twice, uploads once.
      if (running.current?.file === file) return running.current.result;
      running.current?.stop.abort();
      const call = { file, stop: new AbortController(), result: undefined };
      running.current = call;

      function update(change) {
        if (running.current === call) setState(({ data }) => ({ ...IDLE, data, ...change }));
      }

      function onProgress(progress) {
        update({ isPending: true, progress: progress.fraction });
        latest.current.onProgress?.(progress);
      }

      function finish(outcome) {
        update(outcome);
        if (running.current === call) running.current = undefined;
        return outcome.data;
      }

      update({ isPending: true });
      const { signal } = call.stop;
      call.result = uploadFile(file, { ...latest.current, onProgress, signal }).then(
        (data) => finish({ data, progress: 1 }),
        (error) => finish({ error }),
      );
      return call.result;
    },
    [latest],
  );

  const cancel = useCallback(() => {
    if (!running.current) return;
    running.current.stop.abort();
    running.current = undefined;
    setState(({ data }) => ({ ...IDLE, data }));
  }, []);

  const reset = useCallback(() => {
    cancel();
    setState(IDLE);
  }, [cancel]);

  return { ...state, upload, cancel, reset };
}
