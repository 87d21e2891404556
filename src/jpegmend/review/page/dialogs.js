// Messages and questions.

import { post } from "./api.js";
import { $, sentence } from "./dom.js";

const TOAST_SECONDS = 9;
let toastTimer;

export function complain(error) {
  if (error.name === "AbortError") return;
  Object.assign($("toast"), { textContent: sentence(error.message), hidden: false });
  clearTimeout(toastTimer);
  if (error.kind !== "unreachable") toastTimer = setTimeout(dismiss, 1000 * TOAST_SECONDS);
}

export function dismiss() {
  $("toast").hidden = true;
}

function answerTo(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

export function ask(title, text, yes) {
  $("question-title").textContent = title;
  $("question-text").textContent = text;
  $("question-yes").textContent = yes;
  return answerTo($("question"));
}

export const needsSecret = (error) => ["secret", "key"].includes(error.kind);

// Repeats `work` with each secret that is given, until one opens the input or the person gives up.
export async function unlocking(work) {
  for (;;) {
    try {
      return await work();
    } catch (error) {
      if (!needsSecret(error) || !(await askForSecret(error))) throw error;
    }
  }
}

async function askForSecret({ kind, message }) {
  $("secret-kind").disabled = kind === "key";
  if (kind === "key") $("secret-kind").value = "key";
  $("secret-cause").textContent = sentence(message);
  const isGiven = await answerTo($("secret"));
  const secret = $("secret-file").files[0] ?? new Blob([$("secret-text").value]);
  $("secret-text").value = $("secret-file").value = "";
  if (!isGiven) return false;
  try {
    await post("secret", { kind: $("secret-kind").value, content: await base64Of(secret) });
    return true;
  } catch (error) {
    if (error.kind === "unreachable") throw error;
    return askForSecret({ kind, message: error.message });
  }
}

async function base64Of(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}
