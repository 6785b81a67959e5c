// Users' text reaches the page only as text nodes. The content policy forbids every other way.
const element = (id) => document.getElementById(id);
const [form, text, file, token] = ["form", "text", "file", "token"].map(element);
let pending;

function make(tag, content) {
  return Object.assign(document.createElement(tag), { textContent: content });
}

// A verdict must never stand beside another text than its own.
function forget() {
  pending?.abort();
  element("result").hidden = true;
  for (const id of ["status", "problem", "passages", "marked"]) element(id).replaceChildren();
}

function offer(id, content) {
  const link = element(id);
  URL.revokeObjectURL(link.href);
  link.hidden = content === null;
  if (content !== null) link.href = URL.createObjectURL(new Blob([content], { type: "text/plain" }));
}

function showPassages(spans, whole) {
  const characters = Array.from(whole); // Offsets count code points, and JavaScript's strings do not.
  const part = (start, end) => characters.slice(start, end).join("");
  let done = 0;
  for (const span of spans) {
    element("marked").append(part(done, span.start), make("mark", part(span.start, span.end)));
    done = span.end;
    const chance = span.p_value < 1e-9 ? "p < 0.000000001" : `p = ${span.p_value.toPrecision(2)}`;
    const item = make("li", `Characters ${span.start.toLocaleString()} to ${span.end.toLocaleString()} (${chance})`);
    if (span.name !== null) item.append(", with the key ", make("bdi", span.name));
    element("passages").append(item);
  }
  element("marked").append(part(done));
}

function show(result, sent) {
  const cut = result.verdict.indexOf(". ");
  element("headline").textContent = result.verdict.slice(0, cut);
  element("explanation").textContent = result.verdict.slice(cut + 2);
  element("verdict").classList.toggle("found", result.is_watermarked);
  offer("receipt", result.receipt);
  offer("copy", sent);
  element("details").hidden = !result.spans?.length;
  element("result").hidden = false;
  if (result.spans?.length) {
    showPassages(result.spans, sent ?? result.extracted_text);
    element("marked").scrollTop = element("marked").querySelector("mark").offsetTop - 60;
  }
  element("headline").focus();
}

async function ask(sent, upload, signal) {
  if (!upload && !sent.trim()) throw new Error("Paste a text or choose a file first.");
  const secret = token?.value.trim() ?? "";
  if (/[^!-~]/.test(secret)) throw new Error("The access token is not valid.");
  const headers = secret ? { Authorization: `Bearer ${secret}` } : {};
  let body = new FormData();
  if (upload) {
    body.append("file", upload);
  } else {
    body = new Blob([JSON.stringify({ text: sent })], { type: "application/json" });
  }
  if ((upload ?? body).size > Number(form.dataset.maxBytes)) throw new Error("This is too large to check. Split it.");

  element("status").textContent = "Checking…";
  const response = await fetch("v1/detect", { method: "POST", headers, body, signal }).catch(() => {
    throw new Error(upload ? "The file cannot be opened, or the service reached." : "The service cannot be reached.");
  });
  const reply = await response.json().catch(() => ({}));
  if (!reply.receipt) throw new Error(reply.detail ?? `The service gave no result (status ${response.status}).`);
  return reply;
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  forget();
  const { signal } = (pending = new AbortController());
  const upload = file.files[0];
  const sent = upload ? null : text.value;
  try {
    const result = await ask(sent, upload, signal);
    if (!signal.aborted) show(result, sent);
  } catch (error) {
    if (!signal.aborted) element("problem").textContent = error.message;
  }
  if (!signal.aborted) element("status").textContent = "";
});

// The last input counts. Beside a file, a pasted text is greyed out, not lost.
function useFile() {
  forget();
  text.classList.toggle("unused", file.files.length > 0);
  if (file.files.length && text.value) element("status").textContent = "The file will be checked, not the pasted text.";
}
file.addEventListener("change", useFile);
text.addEventListener("input", () => {
  file.value = "";
  useFile();
});

const holdsFiles = (event) => event.dataTransfer.types.includes("Files");
document.addEventListener("dragover", (event) => {
  if (!holdsFiles(event)) return;
  event.preventDefault();
  form.classList.add("dropping");
});
document.addEventListener("dragleave", () => form.classList.remove("dropping"));
document.addEventListener("drop", (event) => {
  if (!holdsFiles(event)) return;
  event.preventDefault();
  form.classList.remove("dropping");
  if (event.dataTransfer.files.length !== 1) {
    element("problem").textContent = "Drop one file at a time.";
    return;
  }
  file.files = event.dataTransfer.files;
  useFile();
  form.requestSubmit();
});
