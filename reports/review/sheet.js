// The contact sheet. Users' text enters the page only as text nodes.

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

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
        ? element("img", {loading: "lazy", alt: "", src: fileOf(session, "thumbnail.webp")})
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
    const listed = study.sessions.filter(session => filter(session) && (!text || this.matches(session, text)));
    if (listed.length !== this.listed.length || listed.some((session, at) => session !== this.listed[at])) {
      $("cards").replaceChildren(...listed.map(session => this.card(session)));
    }
    this.listed = listed;
    listed.forEach(session => this.showVerdicts(session));
    $("shown").textContent = `${listed.length} of ${study.sessions.length}`;
    this.choose(listed.includes(this.chosen) ? this.chosen : listed[0] ?? this.chosen);
  },

  showVerdicts(session) {
    const line = this.card(session).children[2], verdicts = ratings.verdicts(session);
    if (line.shown === `${verdicts}`) return;
    line.shown = `${verdicts}`;
    line.replaceChildren(...Object.keys(session.results).map((pipeline, at) => element(
      "span", {className: `badge ${verdicts[at]}`}, `${study.pipelines[pipeline]} ${verdicts[at]}`.trim())));
  },

  choose(session) {
    this.card(this.chosen).classList.remove("chosen");
    this.card(this.chosen = session).classList.add("chosen");
    if (!$("sheet").hidden) this.card(session).scrollIntoView({block: "nearest"});
  },

  move(cards, rows = 0) {
    const columns = getComputedStyle($("cards")).gridTemplateColumns.split(" ").length;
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
