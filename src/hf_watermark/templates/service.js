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
  for (const id of ["status", "problem", "passages", "marked", "printed"]) element(id).replaceChildren();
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
    if (span.name !== null) item.append(", with the key ", make("bdi", span.name), span.revoked ? " (revoked)" : "");
    element("passages").append(item);
  }
  element("marked").append(part(done));
}

function show(result, sent) {
  const cut = result.verdict.indexOf(". ");
  element("headline").textContent = result.verdict.slice(0, cut);
  element("explanation").textContent = result.verdict.slice(cut + 2);
  element("verdict").classList.toggle("found", result.is_watermarked);
  const what = sent === null ? `The file “${file.files[0].name}”` : "The text";
  element("about").textContent = `${what} was checked on ${new Date().toLocaleString()}.`;
  if (!result.spans?.length) element("printed").textContent = sent ?? "";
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

const TOO_LARGE = "This is too large to check. Split it.";
const json = (value) => new Blob([JSON.stringify(value)], { type: "application/json" });

async function post(route, body, size, signal) {
  const secret = token?.value.trim() ?? "";
  if (/[^!-~]/.test(secret)) throw new Error("The access token is not valid.");
  if (size > Number(form.dataset.maxBytes)) throw new Error(TOO_LARGE);
  // `Authorization` may be needed for a proxy's own password.
  const headers = secret ? { "X-Watermark-Token": secret } : {};

  element("status").textContent = "Checking…";
  const response = await fetch(route, { method: "POST", headers, body, signal }).catch(() => {
    throw new Error(file.files[0] ? "The file cannot be opened, or the service reached." : "The service cannot be reached.");
  });
  const reply = await response.json().catch(() => ({}));
  if (reply.verdict) return reply;
  // A proxy's refusal has no words of ours.
  const usual = response.status === 413 ? TOO_LARGE : `The service gave no result (status ${response.status}).`;
  throw new Error(reply.detail ?? usual);
}

function ask(sent, upload, signal) {
  if (!upload && !sent.trim()) throw new Error("Paste a text or choose a file first.");
  const body = upload ? new FormData() : json({ text: sent });
  if (upload) body.append("file", upload);
  return post("v1/detect", body, (upload ?? body).size, signal);
}

function inBase64(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.slice(reader.result.lastIndexOf(",") + 1));
    reader.onerror = () => reject(new Error("The file cannot be opened."));
    reader.readAsDataURL(blob);
  });
}

element("verify").addEventListener("click", async () => {
  forget();
  const { signal } = (pending = new AbortController());
  const [receipt, content] = [element("given").files[0], file.files[0] ?? new Blob([text.value])];
  try {
    if (!receipt || !content.size) throw new Error("Give both the receipt and its text or file.");
    const body = json({ receipt: await receipt.text(), content: await inBase64(content) });
    const reply = await post("v1/verify", body, body.size, signal);
    if (!reply.is_valid) throw new Error(reply.verdict);
    if (!signal.aborted) element("status").textContent = reply.verdict;
  } catch (error) {
    if (signal.aborted) return;
    element("status").textContent = "";
    element("problem").textContent = error.message;
  }
});
element("given").addEventListener("change", forget);
element("print").addEventListener("click", (event) => {
  event.preventDefault();
  print();
});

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
