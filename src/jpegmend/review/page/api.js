// Requests to the server. Addresses are relative, so each carries the token.

export class Refusal extends Error {
  constructor({ message, kind, number }) {
    super(message);
    Object.assign(this, { kind, number });
  }
}

const UNREACHABLE = {
  kind: "unreachable",
  message: "the server has stopped. Start `jpegmend review` again, and open its new address",
};
const LONGEST_KEPT_ALIVE = 60000;

async function request(path, options) {
  let response;
  try {
    response = await fetch(`api/${path}`, options);
  } catch (error) {
    throw error.name === "AbortError" ? error : new Refusal(UNREACHABLE);
  }
  if (response.ok) return response;
  throw new Refusal(await response.json().catch(() => UNREACHABLE));
}

// With `outlives`, the request is finished even if the tab is closed.
function posting(fields, outlives) {
  const body = JSON.stringify(fields);
  return { method: "POST", body, keepalive: outlives && body.length < LONGEST_KEPT_ALIVE };
}

export const resultPath = (id, part) => `results/${encodeURIComponent(id)}${part ? `/${part}` : ""}`;

export async function get(path, signal) {
  return (await request(path, { signal })).json();
}

export async function post(path, fields = {}, outlives = false) {
  return (await request(path, posting(fields, outlives))).json();
}

export async function upload(path, file) {
  return (await request(path, { method: "POST", body: file })).json();
}

export async function getFile(path) {
  return (await request(path)).blob();
}

export async function picture(path, { fields, signal }) {
  const response = await request(path, fields ? posting(fields, false) : { signal });
  const file = await response.blob();
  return createImageBitmap(file).catch(() => {
    throw new Refusal({ message: "this browser cannot show the picture, which may be too large" });
  });
}
