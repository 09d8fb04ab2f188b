// The ratings file, as interfaces/io/ratings.py reads and writes it. A row is an object of strings.

const FREE_TEXT = ["rater", "note"];
const oneLine = text => text.replace(/[\s\x00-\x1f]+/g, " ").trim();

function formatTable(rows) {
  const cell = value => {
    const text = (value || "n/a").replace(/^(?=[=+@-])/, "'");  // or a spreadsheet would take it for a formula
    return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const lines = [study.columns, ...rows.map(row => study.columns.map(column => cell(row[column])))];
  return lines.map(cells => cells.join("\t") + "\n").join("");
}

function decodeText(buffer) {
  const [first, second] = new Uint8Array(buffer);
  if (first === 0xff || second === 0) return new TextDecoder("utf-16le").decode(buffer);
  if (first === 0xfe || first === 0) return new TextDecoder("utf-16be").decode(buffer);
  try {
    return new TextDecoder("utf-8", {fatal: true}).decode(buffer);
  } catch {
    return new TextDecoder("windows-1252").decode(buffer);
  }
}

function splitTable(text) {
  text = text.replace(/\r\n?/g, "\n").replace(/^\s*"?sep=."?\n/i, "") + "\n";
  const header = text.split("\n").find(line => /\w/.test(line)) ?? "";
  const separator = ["\t", ";", ","].find(mark => header.includes(mark)) ?? "\t";
  const cells = new RegExp(`(?: *"((?:[^"]|"")*)" *|([^${separator}\n]*))([${separator}\n])`, "g");
  const lines = [[]];
  for (const [, quoted, plain, end] of text.matchAll(cells)) {
    lines.at(-1).push(oneLine(quoted?.replaceAll('""', '"') ?? plain));
    if (end === "\n") lines.push([]);
  }
  return lines.filter(line => line.some(Boolean));
}

function parseTable(buffer) {
  const [header = [], ...lines] = splitTable(decodeText(buffer));
  const names = header.map(name => name.toLowerCase().replace(/[\s_-]+/g, "_"));
  const absent = study.neededColumns.find(column => !names.includes(column));
  if (absent) throw new Error(`there is no column ${absent}. Choose a file that this page saved`);
  return lines.map((cells, at) => {
    const place = `row ${at + 1} under the header`;
    const row = Object.fromEntries(
      study.columns.map(column => [column, readCell(column, cells[names.indexOf(column)] ?? "", place)]));
    if (row.format_version > study.formatVersion) throw new Error("a newer smallvessel wrote it. Upgrade");
    if (!row.result && (row.false_lesions || row.infarcts)) throw new Error(`${place} has lesions but no result`);
    return {...row, rater: row.rater || "unnamed", format_version: String(study.formatVersion)};
  });
}

function readCell(column, text, place) {
  if (FREE_TEXT.includes(column)) return text === "n/a" ? "" : text.replace(/^'(?=[=+@-])/, "");
  const optional = column !== "participant_id" && column !== "pipeline";
  if (optional && /^(|#?n\/?a|nan|null|[-.?])$/i.test(text)) return "";
  const [pattern, expected] = study.patterns[column];
  const value = text.match(new RegExp(`^(?:${pattern})$`, "i"))?.[1];
  if (!value) throw new Error(`${place} has "${text.slice(0, 40)}" as its ${column}. Write ${expected}`);
  const prefix = {participant_id: "sub-", session_id: "ses-"}[column];
  if (prefix) return prefix + value;
  return column === "time" ? value.toUpperCase() : value.toLowerCase().replace(/[ ,;]+/g, " ").trim();
}
