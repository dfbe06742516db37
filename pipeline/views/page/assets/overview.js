// Each tab's answer, with its most urgent rows.

import { href } from "./address.js";
import { Answer } from "./parts.js";
import { html } from "./preact.js";
import { Rows } from "./rows.js";

export const Overview = ({ tabs }) => html`
  <div class="overview">
    ${tabs.map(
      ({ name, question, answer, rows }) => html`
      <section class="card hero" key=${name} id=${name}>
        <header><h2 class="question">${question}</h2><a href=${href({ view: name })}>All ${name}</a></header>
        <${Answer} ...${answer} />
        ${rows.length > 0 && html`<${Rows} rows=${rows} />`}
      </section>
    `,
    )}
  </div>
`;
