// Keys, buttons and the mouse. Each entry is a line of the help: its keys with their actions, and what they do.

const inViewer = action => () => viewer.volume && action();
const toggle = name => () => prefer({[name]: !preferences[name]});
const slices = steps => inViewer(() => viewer.move(viewer.axis, steps));
const pan = (along, mm) => inViewer(() => viewer.moveMm(planeAxes(viewer.axis)[along], mm));
const leap = by => () => $("checks").hidden
  ? viewer.volume && viewer.moveMm(viewer.axis, 5 * by) : $("checks").scrollBy(0, -by * 0.8 * $("checks").clientHeight);
const verdicts = Object.fromEntries(study.verdicts.map(verdict => [verdict[0], () => page.rate({verdict})]));
const grades = Object.fromEntries([..."0123"].map(grade => [grade, () => page.grade(grade)]));

const EVERYWHERE = [
  [{s: () => (saveRatings(), showProgress()), l: () => $("file").click()}, "Save the ratings; load some"],
  [{"@": () => $("rater").select()}, "Type the rater's name"],
  [{"Ctrl+z": () => page.undo()}, "Undo"],
  [{"?": () => $("help").showModal()}, "This list"],
];
const ON_THE_SHEET = [
  [{ArrowLeft: () => sheet.move(-1), ArrowRight: () => sheet.move(1), ArrowUp: () => sheet.move(0, -1),
    ArrowDown: () => sheet.move(0, 1)}, "Sheet: choose a session"],
  [{PageUp: () => sheet.move(0, -3), PageDown: () => sheet.move(0, 3), Home: () => sheet.move(-Infinity),
    End: () => sheet.move(Infinity)}, "Sheet: further"],
  [{Enter: () => sheet.listed.length && page.open(sheet.chosen)}, "Sheet: open it"],
  [{"/": () => $("search").select(), w: () => {
    $("filter").selectedIndex = ($("filter").selectedIndex + 1) % $("filter").length;
    sheet.list();
  }}, "Sheet: find; change which are shown"],
];
const IN_A_SESSION = [
  [verdicts, "Pass, unsure, fail"],
  [grades, "Fazekas grade: none, punctate, beginning confluence, large confluent areas"],
  [{Backspace: () => page.rate({verdict: "", fazekas: ""})}, "Take verdict and grade back"],
  [{n: () => page.mayRate() && $("note").focus()}, "Write a note; Enter ends it"],
  [{" ": () => page.next()}, "Next pipeline, then next session"],
  [{ArrowLeft: () => page.step(-1), ArrowRight: () => page.step(1)}, "Previous or next session"],
  [{d: () => page.turn(1), Escape: () => page.close()}, "Another pipeline; back to the sheet"],
  [{ArrowUp: slices(1), ArrowDown: slices(-1)}, "One slice, as the wheel does"],
  [{PageUp: leap(1), PageDown: leap(-1)}, "5 mm, or a screen of diffusion checks"],
  [{Home: slices(-Infinity), End: slices(Infinity)}, "First or last slice"],
  [{j: () => page.visitLesion(1), k: () => page.visitLesion(-1)}, "Next or previous lesion, by size"],
  [{h: () => page.visitLesionInSlice()}, "Next lesion in this slice"],
  [{x: () => page.mark("false_lesions"), i: () => page.mark("infarcts")}, "Mark it false, or an infarct; again unmarks"],
  [{o: toggle("outline"), m: toggle("brain")}, "Outline of the WMH; of the brain"],
  [{"[": () => viewer.level = Math.min(viewer.level + 0.04, 0.6), "]": () => viewer.level = Math.max(viewer.level - 0.04, -0.6)},
    "Darker, brighter"],
  [{"-": () => viewer.width = Math.min(viewer.width * 1.2, 3), "+": () => viewer.width = Math.max(viewer.width / 1.2, 0.1)},
    "Less or more contrast"],
  [{z: () => viewer.zoom = viewer.zoom < 4 ? 2 * viewer.zoom : 1, a: () => viewer.axis = (viewer.axis + 2) % 3},
    "Zoom; another plane"],
  [{"Shift+ArrowLeft": pan(0, -10), "Shift+ArrowRight": pan(0, 10), "Shift+ArrowUp": pan(1, 10),
    "Shift+ArrowDown": pan(1, -10)}, "Move a zoomed view"],
  [{r: () => Object.assign(viewer, {level: 0, width: 1, zoom: 1})}, "Reset window and zoom"],
  [{v: () => (viewer.blinked = 0, toggle("visits")()), c: inViewer(() => {
    prefer({visits: false});
    viewer.blinked = (viewer.blinked + 1) % viewer.visits.length;
  })}, "Other visits beside this one; in its place"],
  [{b: toggle("blind")}, "Hide covariates and other raters"],
];

function act(key) {
  const actions = Object.assign({}, ...[...EVERYWHERE, ...page.session ? IN_A_SESSION : ON_THE_SHEET].map(([keys]) => keys));
  if (!Object.hasOwn(actions, key)) return false;
  if (!storage.failed) say("");
  actions[key]();
  page.show();
  return true;
}

function keyName(event) {
  const key = event.key.length === 1 ? event.key.toLowerCase().replace("=", "+") : event.key;
  // Some keyboards need AltGr, which reports as Ctrl and Alt, or Option for brackets.
  if (event.altKey) return "[]@".includes(key) ? key : "";
  if (event.ctrlKey || event.metaKey) return key === "s" ? key : `Ctrl+${key}`;
  return event.shiftKey && key.startsWith("Arrow") ? `Shift+${key}` : key;
}

function showAll() {
  $("rater").value = preferences.rater;
  showProgress();
  if (page.session) page.show();
  else sheet.list();
}

addEventListener("keydown", event => {
  if ($("help").open || !event.key || event.isComposing) return;
  if (event.target.matches("input, textarea, select")) {
    if (event.key === "Enter" || event.key === "Escape") event.preventDefault(), event.target.blur();
  } else if (!(event.target.matches("button, a") && ["Enter", " "].includes(event.key)) && act(keyName(event))) {
    event.preventDefault();
  }
});
// A clicked button takes no focus, or Space would press it again.
addEventListener("mousedown", event => {
  if (event.target.closest?.("button")) event.preventDefault(), document.activeElement.blur();
  if (!storage.failed) say("");
});
addEventListener("click", event => act(event.target.closest?.("[data-key]")?.dataset.key));
addEventListener("resize", () => (page.show(), sheet.draw()));
addEventListener("storage", event => {
  if (event.key?.startsWith(`${storage.prefix}row/`)) ratings.restore(event.key.slice(storage.prefix.length));
});
addEventListener("focus", () => document.activeElement === document.body && showAll());
addEventListener("beforeunload", event => {
  if (storage.failed && ratings.all().some(row => row.unsaved)) event.preventDefault();
});

let wheeled = 0;
$("viewer").addEventListener("wheel", event => {
  if (event.ctrlKey) return;
  event.preventDefault();
  wheeled += event.deltaMode ? 40 * event.deltaY : event.deltaY;  // a touchpad sends many small steps
  if (Math.abs(wheeled) >= 40) act(wheeled > 0 ? "ArrowDown" : "ArrowUp"), wheeled = 0;
}, {passive: false});
$("cards").onscroll = () => sheet.draw();
$("panes").onclick = event => page.click(event);
$("strip").onpointerdown = $("strip").onpointermove = event => {
  if (!event.buttons || !viewer.volume) return;
  const slice = Math.floor(event.offsetX / $("strip").clientWidth * viewer.volume.shape[viewer.axis]);
  viewer.move(viewer.axis, slice - viewer.cursor[viewer.axis]);
  viewer.draw();
};
$("note").oninput = () => page.rate({note: oneLine($("note").value)});
$("rater").onchange = () => (prefer({rater: oneLine($("rater").value)}), showAll());
$("search").oninput = () => sheet.list();
$("filter").onchange = () => (sheet.list(), $("filter").blur());
$("file").onchange = async () => {
  await loadRatings([...$("file").files]);
  $("file").value = "";
  showAll();
};

const KEY_SIGNS = {ArrowLeft: "←", ArrowRight: "→", ArrowUp: "↑", ArrowDown: "↓", " ": "Space", PageUp: "PgUp", PageDown: "PgDn"};
$("keys").append(...[...IN_A_SESSION, ...EVERYWHERE, ...ON_THE_SHEET].map(([keys, meaning]) => element("p", {},
  element("span", {}, ...Object.keys(keys).flatMap(key => [element("kbd", {}, key.replace(/\w+$| /, end => KEY_SIGNS[end] ?? end)), " "])),
  meaning)));
$("filter").append(...Object.keys(FILTERS).map(name => element("option", {}, name)));
showAll();
const linked = sessionsByName.get(location.hash.slice(1));
if (linked) page.open(linked);
if (!preferences.rater) $("rater").focus();
