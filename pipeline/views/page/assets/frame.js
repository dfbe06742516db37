// What surrounds every view: the tabs, and whether the results are current and complete.

import { href } from "./address.js";
import { capitalised, Notices, whole } from "./parts.js";
import { html } from "./preact.js";

const OFFLINE = { label: "Offline", tone: "warning" };

export function Frame({ title, tab, frame, failure, children }) {
  const { tabs = [], notices = [], through } = frame ?? {}; // there is none if the very first request failed
  const state = failure ? OFFLINE : frame.state;
  const offline = {
    title: "Offline",
    text: `The dashboard does not answer (${failure}), so these results may be old.`,
  };
  const link = ({ name, urgent }) => html`
    <a href=${href({ view: name })} aria-current=${name === tab ? "page" : null}>
      ${capitalised(name)}
      ${urgent > 0 && html`<span class="urgent" aria-label="${urgent} urgent">${whole(urgent)}</span>`}
    </a>
  `;
  return html`
    <header class="top">
      <a class="brand" href="#">
        <svg viewBox="0 0 24 24" aria-hidden="true"><path d="M2 2C5 9 11 10 22 10.5v3C11 14 5 15 2 22z" /></svg>
        stopwise
      </a>
      <bdi class="title">${title}</bdi>
      <p class="state">
        <span class="through">${through}</span>
        <span id="state" role="status" class=${state.tone}>${state.label}</span>
      </p>
      <nav aria-label="Views">${tabs.map(link)}</nav>
    </header>
    <div id="health" aria-live="polite">
      <${Notices} notices=${failure ? [offline, ...notices] : notices} />
    </div>
    <main tabindex="-1" class=${state.tone === "warning" ? "is-stale" : null}>${children}</main>
  `;
}
