// Talks to the dashboard's server: frames come in, events go out.

import { byId } from "./dom.js";

const RETRY_MS = 1000;
const TOAST_MS = 5000;
const token = new URLSearchParams(location.search).get("token");
const withToken = (path) => (token ? `${path}?${new URLSearchParams({ token })}` : path);
let toastTimer;

export function follow(onFrame, onLoss) {
  const source = new EventSource(withToken("api/frames"));
  source.onmessage = (message) => onFrame(JSON.parse(message.data));
  source.onerror = async () => {
    source.close();
    // A stream does not tell why it failed, and a proxy answers for a server that is down.
    const answer = await fetch(withToken("./"), { method: "HEAD" }).catch(() => null);
    onLoss(
      [401, 403].includes(answer?.status)
        ? "The dashboard refuses this page. If it has restarted with a new token, open the URL that it printed."
        : "The dashboard's server does not answer. Trying again.",
    );
    setTimeout(() => follow(onFrame, onLoss), RETRY_MS);
  };
}

export async function send(event) {
  try {
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(event) };
    const answer = await (await fetch(withToken("api/events"), request)).json();
    if (answer.error) toast(`Not applied: ${answer.error}`, true);
    else if (answer.advice) toast(`${answer.advice[0].toUpperCase()}${answer.advice.slice(1)}.`, true);
    else toast(`Applied: ${answer.applied}`, false);
  } catch {
    toast("The dashboard's server did not answer, so it is not known whether this was applied.", true);
  }
}

function toast(text, failed) {
  const element = Object.assign(byId("toast"), { textContent: text, hidden: false, className: failed ? "failed" : "" });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), failed ? 3 * TOAST_MS : TOAST_MS);
}
