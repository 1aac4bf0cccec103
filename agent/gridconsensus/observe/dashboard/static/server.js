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
  source.onerror = () => {
    const refused = source.readyState === EventSource.CLOSED;
    source.close();
    onLoss(
      refused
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
    toast(answer.error ? `Not applied: ${answer.error}` : `Applied: ${answer.applied}`, Boolean(answer.error));
  } catch {
    toast("The dashboard's server did not answer.", true);
  }
}

function toast(text, failed) {
  const element = Object.assign(byId("toast"), { textContent: text, hidden: false, className: failed ? "failed" : "" });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), TOAST_MS);
}
