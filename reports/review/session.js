// One session: its pictures, and the form that rates them.

const visitsOf = session => session.visits.map(name => sessionsByName.get(name));

const page = {
  session: null,
  pipeline: null,
  opened: 0,  // counts, so that a slow load cannot draw over a later one
  ready: false,  // nothing can be rated before it is in sight

  get row() {
    return ratings.mine(this.session, this.pipeline);
  },

  async open(session, pipeline = Object.keys(session.results)[0]) {
    const turn = ++this.opened;
    Object.assign(this, {session, pipeline, ready: false});
    $("sheet").hidden = true, $("session").hidden = false;
    history.replaceState(null, "", `#${session.name}`);
    sheet.choose(session);
    $("checks").replaceChildren();
    $("checks").hidden = !pipeline || pipeline === "wmh";
    $("viewer").hidden = pipeline === "connectome";
    viewer.open([]);
    this.showForm();
    if (!pipeline) return;
    try {
      const {flair, fa, checks} = await loadVolumes(session);
      if (turn !== this.opened) return;
      $("checks").replaceChildren(...checks.filter(check => check.pipeline === pipeline).map(check => element("figure", {},
        element("img", {src: fileOf(session, check.file), alt: ""}), element("figcaption", {}, check.caption))));
      viewer.open([{session, volume: {wmh: flair, diffusion: fa}[pipeline]}]);
      this.ready = true;
      this.showForm();
      if (pipeline === "wmh") await this.addVisits(turn);
      const next = sheet.listed[sheet.listed.indexOf(session) + 1];
      if (turn === this.opened && next?.stamp) [next, ...visitsOf(next).slice(0, 3)].forEach(
        coming => loadVolumes(coming).catch(() => "It is reported when its turn comes."));
    } catch (error) {
      if (turn === this.opened) say(error.message, true);
    }
  },

  async addVisits(turn) {
    const others = await Promise.all(
      visitsOf(this.session).map(async session => ({session, volume: (await loadVolumes(session)).flair})));
    if (turn !== this.opened || !others.length) return;
    viewer.visits.push(...others);
    this.show();
  },

  close() {
    Object.assign(this, {session: null, ready: false, opened: this.opened + 1});
    $("sheet").hidden = false, $("session").hidden = true;
    history.replaceState(null, "", "#");
    viewer.open([]);
    sheet.list();
  },

  step(by) {
    const session = sheet.listed[sheet.listed.indexOf(this.session) + by];
    if (session) this.open(session, this.pipeline in session.results ? this.pipeline : undefined);
    else say(`This is the ${by > 0 ? "last" : "first"} session of the sheet.`);
  },

  turn(by) {
    const pipelines = Object.keys(this.session.results);
    if (pipelines.length > 1) this.open(this.session, pipelines.at((pipelines.indexOf(this.pipeline) + by) % pipelines.length));
  },

  next() {
    const pipelines = Object.keys(this.session.results), session = sheet.listed[sheet.listed.indexOf(this.session) + 1];
    if (this.pipeline !== pipelines.at(-1)) this.turn(1);
    else if (session) this.open(session);
    else say("This is the last session of the sheet. Press s to save your work.");
  },

  mayRate() {
    if (this.ready && !preferences.rater) {
      say("Type your name first, then press Enter.");
      $("rater").focus();
    }
    return this.ready && Boolean(preferences.rater);
  },

  rate(changes) {
    if (!this.mayRate()) return;
    ratings.change(this.session, this.pipeline, changes);
    showProgress();
  },

  grade(fazekas) {
    if (this.pipeline === "wmh") this.rate({fazekas});
  },

  // Lists the chosen lesion in this column alone, or, if it is there already, in none.
  mark(column) {
    if (!viewer.lesion) return say("Choose a lesion first, with h, j or k.");
    const name = viewer.volume.lesions[viewer.lesion - 1], row = this.row, changes = {};
    for (const each of ["false_lesions", "infarcts"]) {
      const added = each === column && !words(row[each]).includes(name) ? [name] : [];
      changes[each] = [...words(row[each]).filter(other => other !== name), ...added].sort().join(" ");
    }
    prefer({outline: true});
    this.rate(changes);
  },

  click(event) {
    if (!viewer.volume?.labels || viewer.blinked || event.target !== $("panes").firstChild) return;
    const voxel = viewer.voxelUnder(event);
    viewer.lesion = voxel && preferences.outline ? viewer.lesionNear(voxel) : 0;
    if (viewer.lesion) {
      this.mark(lesionMarks(this.session, viewer.volume)[viewer.lesion] === "kept" ? "false_lesions" : "infarcts");
    } else if (voxel) {
      viewer.cursor = voxel;
    }
    this.show();
  },

  visitLesion(by) {
    const count = viewer.volume?.lesions?.length;
    if (count) viewer.choose(((viewer.lesion || (by > 0 ? 0 : 1)) - 1 + by + count) % count + 1);
  },

  // From the top of the slice to its bottom.
  visitLesionInSlice() {
    if (!viewer.volume?.labels) return;
    const {labels} = cutSlice(viewer.volume, viewer.volume, viewer.axis, viewer.cursor[viewer.axis], [0, 255]);
    const lesions = [...new Set(labels)].filter(Boolean);
    viewer.lesion = lesions[(lesions.indexOf(viewer.lesion) + 1) % lesions.length] ?? 0;
  },

  undo() {
    const last = ratings.undo();
    if (!last) return say("There is nothing to undo.");
    showProgress();
    if (last.session !== this.session || last.pipeline !== this.pipeline) this.open(last.session, last.pipeline);
  },

  show() {
    if (!this.session) return;
    viewer.draw();
    this.showForm();
  },

  showForm() {
    const {session, pipeline} = this, row = pipeline ? this.row : {}, at = sheet.listed.indexOf(session);
    $("name").textContent = session.name;
    $("place").textContent = at < 0 ? "" : `${at + 1} of ${sheet.listed.length}`;
    Object.assign($("report"), {href: `${encodeURIComponent(session.participant)}.html`, hidden: !session.stamp});
    $("tabs").replaceChildren(...Object.keys(session.results).map(name => element("button", {
      className: ratings.mine(session, name).verdict, ariaPressed: name === pipeline,
      onclick: () => this.open(session, name)}, study.pipelines[name])));
    $("form").hidden = !pipeline;
    $("grades").hidden = $("lesion").hidden = pipeline !== "wmh";
    for (const button of $("verdicts").children) button.ariaPressed = button.value === row.verdict;
    for (const button of $("grades").children) button.ariaPressed = button.value === row.fazekas;
    if (document.activeElement !== $("note")) $("note").value = row.note ?? "";
    $("note").readOnly = !this.ready;
    $("lesion").textContent = viewer.volume?.labels ? this.describeLesions() : "";
    const lapsed = row.before && `Your earlier rating (${row.before.verdict || "no verdict"}) has lapsed: ` +
      "the result has changed since.";
    $("doubts").replaceChildren(
      ...(lapsed ? [element("p", {className: "note"}, lapsed)] : []),
      ...session.doubts.map(({code, reason}) => element("p", {className: "warning"}, `${reason} (${code})`)));
    const others = pipeline ? ratings.others(session, pipeline).map(other => [other.rater, describeRating(other)]) : [];
    fillTable($("markers"), session.markers[pipeline] ?? []);
    fillTable($("covariates"), preferences.blind ? [] : [...session.covariates, ...others]);
    $("blind").ariaPressed = preferences.blind;
    const states = {o: preferences.outline, m: preferences.brain, v: preferences.visits, c: viewer.blinked > 0, z: viewer.zoom > 1};
    for (const button of $("view-buttons").querySelectorAll("button")) {
      button.ariaPressed = states[button.dataset.key] ?? null;
      if ("vc".includes(button.dataset.key)) button.hidden = viewer.visits.length < 2;
    }
  },

  describeLesions() {
    const {lesions, lesionMl} = viewer.volume, marks = lesionMarks(this.session, viewer.volume).slice(1);
    const ml = value => `${value.toFixed(value < 0.1 ? 3 : 2)} ml`;
    const tally = (mark, label) => {
      const sizes = lesionMl.filter((_, at) => marks[at] === mark);
      return sizes.length || mark === "kept" ? [`${label} ${sizes.length} (${ml(sizes.reduce((a, b) => a + b, 0))})`] : [];
    };
    const kind = {kept: "", false_lesions: ", false", infarcts: ", an infarct"}[marks[viewer.lesion - 1]];
    return [...tally("kept", "Kept"), ...tally("false_lesions", "false"), ...tally("infarcts", "infarcts")].join(", ") +
      (viewer.lesion ? `\nLesion ${viewer.lesion} of ${lesions.length}: ${ml(lesionMl[viewer.lesion - 1])}${kind}` : "");
  },
};

function describeRating({verdict, fazekas, false_lesions, infarcts, note}) {
  const marked = words(`${false_lesions} ${infarcts}`).length;
  return [verdict, fazekas && `Fazekas ${fazekas}`, marked && `${marked} marked`, note].filter(Boolean).join(", ");
}

function fillTable(table, pairs) {
  table.replaceChildren(...pairs.map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value))));
}
