// Requests to the console's process. A refusal becomes an Error with the server's own words.

async function ask(path, options) {
  const response = await fetch(`api/${path}`, options).catch(() => {
    throw new Error("The server does not answer. Check that spinline is still running.");
  });
  if (response.ok) return response;
  const isJson = response.headers.get("content-type") === "application/json";
  const text = isJson ? (await response.json()).error : await response.text();
  throw Object.assign(new Error(text), { status: response.status });
}

export const get = (path, query = {}) => ask(`${path}?${new URLSearchParams(query)}`);

export const post = (path, body = {}) =>
  ask(path, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(body),
  });

export const getJson = async (path, query) => (await get(path, query)).json();
export const postJson = async (path, body) => (await post(path, body)).json();
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

const colourMaps = new Map();

/** Resolves to 256 [r, g, b]. */
export async function colourMap(name) {
  if (!colourMaps.has(name)) colourMaps.set(name, await getJson("colours", { name }));
  return colourMaps.get(name);
}

/** Returns a function that runs `work` once at a time, and once more if called meanwhile. */
export function coalesced(work) {
  let running = false;
  let again = false;
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}

export function save(source, name) {
  const href = source instanceof Blob ? URL.createObjectURL(source) : source;
  Object.assign(document.createElement("a"), { href, download: name }).click();
  if (source instanceof Blob) setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
