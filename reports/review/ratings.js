// Every rater's rows, kept in the browser's storage as they change.

const sessionsByName = new Map(study.sessions.map(session => [session.name, session]));
const nameOf = row => [row.participant_id, row.session_id].filter(Boolean).join("_");
const words = text => text?.split(" ").filter(Boolean) ?? [];

// All pages opened from a disk may share one storage, so the study's id keeps them apart.
const storage = {
  prefix: `smallvessel-review-${study.formatVersion}/${study.id}/`,
  failed: false,
  read(key) {
    try {
      return JSON.parse(localStorage.getItem(this.prefix + key));
    } catch {
      return null;
    }
  },
  write(key, value) {
    try {
      localStorage.setItem(this.prefix + key, JSON.stringify(value));
    } catch {
      if (!this.failed) say("This browser cannot keep your work through a reload. Save it often.", true);
      this.failed = true;
    }
  },
  keys() {
    try {
      return Object.keys(localStorage).filter(key => key.startsWith(this.prefix))
        .map(key => key.slice(this.prefix.length));
    } catch {
      return [];
    }
  },
};

const preferences = {rater: "", blind: false, outline: true, brain: false, visits: true, ...storage.read("preferences")};

function prefer(changes) {
  storage.write("preferences", Object.assign(preferences, changes));
}

const ratings = {
  rows: new Map(),  // by session and pipeline, then by rater
  history: [],

  all() {
    return [...this.rows.values()].flatMap(byRater => [...byRater.values()]);
  },

  of(session, pipeline) {
    return this.rows.get(`${session.name} ${pipeline}`) ?? new Map();
  },

  // Takes a row unless a later one of its rater is here.
  merge(row) {
    const key = `${nameOf(row)} ${row.pipeline}`, rater = row.rater.toLowerCase();
    if (!this.rows.has(key)) this.rows.set(key, new Map());
    if (this.rows.get(key).get(rater)?.time > row.time) return false;
    this.rows.get(key).set(rater, row);
    return true;
  },

  // An item for each row, so that two tabs do not overwrite each other's work. A list keeps it short.
  keep(row) {
    if (!this.merge(row)) return false;
    const key = `row/${nameOf(row)} ${row.pipeline} ${row.rater.toLowerCase()}`;
    storage.write(key, [row.unsaved, ...study.columns.map(column => row[column])]);
    return true;
  },

  restore(key) {
    const [unsaved, ...cells] = (key.startsWith("row/") && storage.read(key)) || [];
    if (cells.length) this.merge({unsaved, ...Object.fromEntries(study.columns.map((name, at) => [name, cells[at]]))});
  },

  // Whether the result is no longer the one that was rated: it was made anew, or lost others' lesions since.
  lapsed(row) {
    const result = sessionsByName.get(nameOf(row)).results[row.pipeline];
    if (row.result !== result.token) return Boolean(row.result);
    const own = words(`${row.false_lesions} ${row.infarcts}`);
    return row.time < result.time && words(`${result.false_lesions} ${result.infarcts}`).some(name => !own.includes(name));
  },

  // The rater's row for the result in sight. A new one starts from the clicks that are already applied.
  mine(session, pipeline) {
    const row = this.of(session, pipeline).get(preferences.rater.toLowerCase());
    if (row && !this.lapsed(row)) return row;
    const result = session.results[pipeline], sameResult = row?.result === result.token;
    const applied = words(`${result.false_lesions} ${result.infarcts}`);
    const clicks = column =>
      [...words(result[column]), ...words(sameResult ? row[column] : "").filter(name => !applied.includes(name))].join(" ");
    const sameScans = row?.result.split("-")[0] === result.token.split("-")[0];
    return {
      participant_id: session.participant, session_id: session.session, pipeline, rater: preferences.rater,
      verdict: "", fazekas: sameScans ? row.fazekas : "", note: row?.note ?? "",
      false_lesions: clicks("false_lesions"), infarcts: clicks("infarcts"),
      result: result.token, time: row?.time ?? "", format_version: String(study.formatVersion), before: row,
    };
  },

  others(session, pipeline) {
    return [...this.of(session, pipeline)]
      .filter(([rater, row]) => rater !== preferences.rater.toLowerCase() && !this.lapsed(row)).map(([, row]) => row);
  },

  change(session, pipeline, changes) {
    const earlier = this.mine(session, pipeline), last = this.history.at(-1);
    const stillTyping = "note" in changes && last?.typing && last.session === session && last.pipeline === pipeline;
    if (!stillTyping) this.history.push({session, pipeline, earlier, typing: "note" in changes});
    this.stamp({...earlier, ...changes, result: session.results[pipeline].token}, earlier.time);
  },

  undo() {
    const last = this.history.pop();
    if (last) this.stamp(last.earlier, this.of(last.session, last.pipeline).get(last.earlier.rater.toLowerCase()).time);
    return last;
  },

  // Always later than the row that it replaces, whatever the clocks say.
  stamp({before, ...row}, replaced) {
    const last = Date.parse(replaced.replace(/(....)(..)(..)T(..)(..)/, "$1-$2-$3T$4:$5:")) || 0;
    const time = new Date(Math.max(Date.now(), last + 1000)).toISOString().replace(/[-:]|\.\d+/g, "");
    this.keep({...row, time, unsaved: true});
  },

  verdicts(session) {
    return Object.keys(session.results).map(pipeline => this.mine(session, pipeline).verdict);
  },

  disputed(session) {
    return Object.keys(session.results).some(pipeline => {
      const rows = [...this.of(session, pipeline).values()].filter(row => row.verdict && !this.lapsed(row));
      const grades = rows.map(row => row.fazekas).filter(Boolean);
      const findings = rows.map(row => [row.verdict, words(row.false_lesions).sort(), words(row.infarcts).sort()].join("|"));
      return new Set(findings).size > 1 || new Set(grades).size > 1;
    });
  },
};

storage.keys().forEach(key => ratings.restore(key));
study.ratings.forEach(row => ratings.merge(row));

function saveRatings() {
  const order = row => [nameOf(row), row.pipeline, row.rater].join(" ");
  const rows = ratings.all().sort((first, second) => order(first) < order(second) ? -1 : 1);
  if (!rows.length) return say("Nothing is rated yet.");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([formatTable(rows)], {type: "text/tab-separated-values"}));
  link.download = `ratings_${preferences.rater.replace(/[^\p{L}\p{N}]+/gu, "-") || "all"}.tsv`;
  link.click();
  rows.filter(row => row.unsaved).forEach(row => ratings.keep({...row, unsaved: false}));
  say(`The browser is saving ${link.download}. Give it to smallvessel with --ratings.`);
}

async function loadRatings(files) {
  const lines = [];
  for (const file of files) {
    try {
      const rows = parseTable(await file.arrayBuffer());
      const taken = rows.filter(row => ratings.keep(row)).length;
      const unknown = [...new Set(rows.map(nameOf))].filter(name => !sessionsByName.has(name));
      const raters = [...new Set(rows.map(row => row.rater))];
      lines.push(`${file.name}: ${rows.length} rows, by ${raters.join(", ")}.`);
      if (taken < rows.length) lines.push(`${rows.length - taken} are older than what is here, and were passed over.`);
      if (unknown.length) lines.push(`Not in this study (${unknown.length}): ${unknown.slice(0, 10).join(", ")}.`);
      if (!preferences.rater && raters.length === 1) prefer({rater: raters[0]});
    } catch (error) {
      lines.push(`${file.name} was not loaded: ${error.message}.`);
    }
  }
  say(lines.join("\n"), true);
}
