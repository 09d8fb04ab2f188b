// The contact sheet. Users' text enters the page only as text nodes.

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const CARD_WIDTH = 240;  // at least
const FILTERS = {
  "all sessions": () => true,
  "not yet rated": session => ratings.verdicts(session).includes(""),
  "doubtful": session => session.doubts.length > 0,
  "failed or unsure": session => ratings.verdicts(session).some(verdict => verdict === "fail" || verdict === "unsure"),
  "raters disagree": session => ratings.disputed(session),
};

const sheet = {
  listed: [],  // fixed while a session is open, so that rating one does not shift the others
  chosen: study.sessions[0],
  cards: new Map(),

  card(session) {
    if (!this.cards.has(session)) {
      const picture = session.stamp
        ? element("img", {alt: "", src: fileOf(session, "thumbnail.webp")})
        : element("div", {className: "blank"}, "No results");
      const doubts = element("p", {className: "doubt", title: session.doubts.map(doubt => doubt.reason).join("\n")},
        session.doubts.map(doubt => doubt.code).join(", "));
      const title = element("p", {}, element("b", {}, session.name), " ", element("span", {className: "hint"}, session.headline));
      this.cards.set(session, element("div", {className: "card", onclick: () => page.open(session)},
        picture, title, element("p", {}), doubts));
    }
    return this.cards.get(session);
  },

  matches(session, text) {
    const notes = Object.keys(session.results).map(pipeline => ratings.mine(session, pipeline).note);
    return [session.name, ...session.doubts.map(doubt => doubt.code), ...notes].join(" ").toLowerCase().includes(text);
  },

  list() {
    const text = $("search").value.trim().toLowerCase(), filter = FILTERS[$("filter").value];
    this.listed = study.sessions.filter(session => filter(session) && (!text || this.matches(session, text)));
    $("shown").textContent = `${this.listed.length} of ${study.sessions.length}`;
    this.choose(this.listed.includes(this.chosen) ? this.chosen : this.listed[0] ?? this.chosen);
  },

  get layout() {
    const style = getComputedStyle($("cards")), gap = parseFloat(style.rowGap);
    const width = $("cards").clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight);
    return {columns: Math.max(Math.floor((width + gap) / (CARD_WIDTH + gap)), 1), pitch: parseFloat(style.gridAutoRows) + gap};
  },

  // Only the rows in sight and a few more are in the page, so that a large cohort costs no more than a small one.
  draw(toChosen = false) {
    if ($("sheet").hidden) return;
    const box = $("cards"), {columns, pitch} = this.layout, rowOf = at => Math.floor(at / columns);
    box.style.setProperty("--last-row", rowOf(Math.max(this.listed.length - 1, 0)) + 1);
    box.style.setProperty("--columns", columns);
    if (toChosen) {
      const top = rowOf(this.listed.indexOf(this.chosen)) * pitch;
      box.scrollTop = Math.min(Math.max(box.scrollTop, top + pitch + 4 - box.clientHeight), top);
    }
    const first = Math.max(Math.floor(box.scrollTop / pitch) - 2, 0) * columns;
    const shown = this.listed.slice(first, first + (Math.ceil(innerHeight / pitch) + 5) * columns);
    box.replaceChildren(...shown.map((session, at) => {
      const card = this.card(session);
      card.style.gridArea = `${rowOf(first + at) + 1} / ${at % columns + 1}`;
      card.classList.toggle("chosen", session === this.chosen);
      this.showVerdicts(session);
      return card;
    }));
  },

  showVerdicts(session) {
    const line = this.card(session).children[2], verdicts = ratings.verdicts(session);
    if (line.shown === `${verdicts}`) return;
    line.shown = `${verdicts}`;
    line.replaceChildren(...Object.keys(session.results).map((pipeline, at) => element(
      "span", {className: `badge ${verdicts[at]}`}, `${study.pipelines[pipeline]} ${verdicts[at]}`.trim())));
  },

  choose(session) {
    this.chosen = session;
    this.draw(true);
  },

  move(cards, rows = 0) {
    const {columns} = this.layout;
    const at = Math.max(Math.min(this.listed.indexOf(this.chosen) + cards + rows * columns, this.listed.length - 1), 0);
    if (this.listed.length) this.choose(this.listed[at]);
  },
};

let messageTimer;

// A message that `stays` goes with the next key or click.
function say(text, stays = false) {
  Object.assign($("message"), {textContent: text, hidden: !text});
  clearTimeout(messageTimer);
  if (text && !stays) messageTimer = setTimeout(() => say(""), 5000);
}

function showProgress() {
  const rated = study.sessions.filter(session => session.stamp), rows = ratings.all();
  const done = rated.filter(session => !ratings.verdicts(session).includes(""));
  const unsaved = rows.filter(row => row.unsaved).length;
  $("progress").textContent = `${done.length} of ${rated.length} rated`;
  Object.assign($("save"), {textContent: unsaved ? `Save (${unsaved} new)` : "Save", className: unsaved ? "unsaved" : ""});
  $("raters").replaceChildren(...[...new Set(rows.map(row => row.rater))].map(value => element("option", {value})));
}
