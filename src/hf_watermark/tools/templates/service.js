// Users' text reaches the page only as text nodes. The content policy forbids every other way.
const element = (id) => document.getElementById(id);
const [form, text, file, token, given, status, problem] = ["form", "text", "file", "token", "given", "status", "problem"].map(element);
const [maxBytes, seconds] = [form.dataset.maxBytes, form.dataset.seconds].map(Number);
const TOO_LARGE = "This is too large to check. Split it, and check each part.";
const TRY_LATER = "Try again in a minute. If it keeps happening, tell those who run this page.";
let pending;

// An error in words for the user, with the field that they must change, if one is at fault.
class Problem extends Error {
  constructor(message, field) {
    super(message);
    this.field = field;
  }
}

const make = (tag, content) => Object.assign(document.createElement(tag), { textContent: content });
const json = (value) => new Blob([JSON.stringify(value)], { type: "application/json" });
const inputField = () => (file.files.length ? file : text);

function choose(input, chosen) {
  const transfer = new DataTransfer();
  transfer.items.add(chosen);
  input.files = transfer.files;
}

// A verdict must never stand beside another text than its own.
function forget() {
  pending?.abort();
  element("result").hidden = true;
  for (const id of ["status", "problem", "passages", "marked", "printed"]) element(id).replaceChildren();
  for (const field of form.querySelectorAll("[aria-invalid]")) {
    field.removeAttribute("aria-invalid");
    field.removeAttribute("aria-errormessage");
  }
}

function tell(box, message, after) {
  if (after.nextElementSibling !== box) after.after(box);
  box.textContent = message;
  box.scrollIntoView({ block: "nearest" });
}

function complain({ message, field }, button) {
  status.replaceChildren();
  field?.setAttribute("aria-invalid", "true");
  field?.setAttribute("aria-errormessage", problem.id);
  field?.focus({ preventScroll: true });
  tell(problem, message, field ?? button);
}

// Runs one request at a time. `work` returns a function that shows its outcome, unless the input has changed meanwhile.
async function attempt(button, work) {
  forget();
  const controller = (pending = new AbortController());
  const timer = setTimeout(() => {
    if (controller.signal.aborted) return;
    controller.abort();
    complain(new Problem(`The service gave no answer within ${seconds} seconds, so nothing was checked. ${TRY_LATER}`), button);
  }, 1000 * seconds);
  tell(status, "Checking…", button);
  try {
    const showOutcome = await work(controller.signal);
    if (controller.signal.aborted) return;
    status.replaceChildren();
    showOutcome();
  } catch (error) {
    if (!controller.signal.aborted) complain(error, button);
  } finally {
    clearTimeout(timer);
  }
}

async function post(route, body, signal) {
  const secret = token?.value.trim() ?? "";
  if (token?.required && !secret) throw new Problem("Enter your access token. Those who run this page give them out.", token);
  const wrongToken = `The access token is not valid. Enter it again${token?.required ? "" : ", or leave the field empty"}.`;
  if (/[^!-~]/.test(secret)) throw new Problem(wrongToken, token);
  // `Authorization` may be needed for a proxy's own password.
  const headers = secret ? { "X-Watermark-Token": secret } : {};

  const response = await fetch(route, { method: "POST", headers, body, signal }).catch(() => {
    throw new Problem("The service cannot be reached. Check your connection, and try again.");
  });
  const reply = await response.json().catch(() => ({}));
  if (reply.verdict) return reply;
  // A proxy's refusal has no words of ours.
  const detail = typeof reply.detail === "string" ? reply.detail : null;
  if (response.status === 401 && token) throw new Problem(wrongToken, token);
  if (response.status === 413) throw new Problem(detail?.endsWith("Split it.") ? detail : TOO_LARGE, inputField());
  if (response.status === 422 && detail) {
    throw new Problem(`${detail} ${file.files.length ? "Choose another file, or paste its text." : "Paste the text again."}`, inputField());
  }
  const hasAdvice = detail && [429, 503].includes(response.status);
  throw new Problem(hasAdvice ? detail : `${detail ?? `The service gave no result (status ${response.status}).`} ${TRY_LATER}`);
}

// A browser refuses to read a file that has changed since it was chosen, and a folder.
async function contentOf(input) {
  const [chosen] = input.files;
  if (chosen.size > maxBytes * (input === given ? 4 : 1)) throw new Problem(input === given ? "This is not a receipt. Choose another file." : TOO_LARGE, input);
  const bytes = await chosen.arrayBuffer().catch(() => {
    throw new Problem("The file cannot be opened. It may have been changed or moved, so choose it again.", input);
  });
  return new File([bytes], chosen.name);
}

// Returns the receipt that a text is, alone or in the service's whole reply, or else null. Mail may have wrapped it.
function receiptIn(saved) {
  let candidate = saved;
  try {
    const value = JSON.parse(saved);
    candidate = typeof value === "string" ? value : value.verdict && value.receipt;
  } catch {
    // It is no JSON.
  }
  const joined = String(candidate).replace(/\s/g, "");
  return /^eyJ[\w-]+\.eyJ[\w-]+\.[\w-]{0,99}$/.test(joined) ? joined : null;
}

async function textOf(blob) {
  const bytes = new Uint8Array(await blob.arrayBuffer());
  // Windows' own tools save text as UTF-16.
  return new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}

const isReceipt = async (blob) => blob.size <= 4 * maxBytes && receiptIn(await textOf(blob).catch(() => "")) !== null;

function inBase64(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.slice(reader.result.lastIndexOf(",") + 1));
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(blob);
  });
}

function offerToVerify(receipt) {
  choose(given, receipt);
  element("verifying").open = true;
  const hasContent = file.files.length || text.value;
  const first = hasContent ? "If it is for the text or file above," : "Give its text or file above, and then";
  element("verify").focus({ preventScroll: true });
  tell(status, `This is a receipt, so it was not checked as a text. ${first} press “Check the receipt”.`, given);
}

function offerDownload(id, content) {
  const link = element(id);
  URL.revokeObjectURL(link.href);
  link.hidden = content === null;
  if (content !== null) link.href = URL.createObjectURL(new Blob([content], { type: "text/plain" }));
}

// Rounds down, so that the p-value of a find is never shown as over the threshold.
function chanceOf(p) {
  if (p < 1e-9) return "p < 0.000000001";
  const [digits, exponent] = p.toExponential(15).split("e");
  return `p = ${Number(`${digits.slice(0, 3)}e${exponent}`)}`;
}

function showPassages(spans, whole) {
  const characters = Array.from(whole); // Offsets count code points, and JavaScript's strings do not.
  const part = (start, end) => characters.slice(start, end).join("");
  let done = 0;
  for (const span of spans) {
    element("marked").append(part(done, span.start), make("mark", part(span.start, span.end)));
    done = span.end;
    const item = make("li", `Characters ${span.start.toLocaleString()} to ${span.end.toLocaleString()} (${chanceOf(span.p_value)})`);
    if (span.name !== null) item.append(", with the key ", make("bdi", span.name), span.revoked ? make("strong", " (revoked)") : "");
    element("passages").append(item);
  }
  element("marked").append(part(done));
  element("marked").scrollTop = element("marked").querySelector("mark").offsetTop - 60;
}

// `sent` is the text or the file that the result is for. The result of checking a receipt has no receipt of its own.
function show({ verdict, warning, notes = [], spans = [], receipt = null, ...result }, sent) {
  const [cut, pasted] = [verdict.indexOf(". "), typeof sent === "string" ? sent : null];
  element("headline").textContent = verdict.slice(0, cut);
  // The verdict holds the warning and the notes too, and here they stand out on their own.
  element("explanation").textContent = [warning ?? "", ...notes].reduce((rest, part) => rest.replace(part, ""), verdict.slice(cut + 2));
  element("warning").textContent = warning ?? "";
  element("notes").replaceChildren(...notes.map((note) => make("li", note)));
  element("verdict").className = warning ? "revoked" : result.is_watermarked ? "found" : "";
  const what = pasted === null ? ["the file “", make("bdi", sent.name), "”"] : ["a pasted text"];
  element("what").replaceChildren(receipt ? "" : "a receipt for ", ...what);
  element("when").textContent = new Date().toLocaleString("en-GB", { dateStyle: "long", timeStyle: "long" });
  offerDownload("receipt", receipt);
  offerDownload("copy", receipt && pasted);
  element("details").hidden = !spans.length;
  element("result").hidden = false;
  if (spans.length) showPassages(spans, pasted ?? result.extracted_text);
  element("printed").append(...(spans.length ? element("marked").cloneNode(true).childNodes : [pasted ?? ""]));
  element("headline").focus({ preventScroll: true });
  element("headline").scrollIntoView();
}

async function check(signal) {
  if (inputField() === text && !text.value.trim()) throw new Problem("Paste a text or choose a file first.", text);
  const sent = file.files.length ? await contentOf(file) : text.value;
  const saved = typeof sent === "string" ? new File([sent], "receipt.jwt") : sent;
  if (await isReceipt(saved)) {
    return () => {
      inputField().value = "";
      showInput();
      offerToVerify(saved);
    };
  }
  const body = typeof sent === "string" ? json({ text: sent }) : new FormData();
  if (body instanceof FormData) body.append("file", sent);
  else if (body.size > maxBytes) throw new Problem(TOO_LARGE, text);
  const result = await post("v1/detect", body, signal);
  return () => show(result, sent);
}

async function verify(signal) {
  if (!given.files.length) throw new Problem("Choose the receipt first.", given);
  if (inputField() === text && !text.value) throw new Problem("Paste the receipt's text, or choose its file.", text);
  const receipt = receiptIn(await textOf(await contentOf(given)));
  if (receipt === null) throw new Problem("This is not a receipt, or it is damaged. Choose the file that you were given.", given);
  const sent = file.files.length ? await contentOf(file) : text.value;
  const content = await inBase64(new Blob([sent]));
  const result = await post("v1/verify", json({ receipt, content, name: sent.name ?? "" }), signal);
  if (!result.is_valid) throw new Problem(`${result.verdict} Check that both are exactly as you were given them.`, given);
  return () => show(result, sent);
}

// The last input counts. Beside a file, a pasted text is greyed out, not lost.
function showInput() {
  forget();
  const hasFile = file.files.length > 0;
  text.classList.toggle("unused", hasFile);
  element("remove").hidden = !hasFile;
  if (hasFile && text.value) tell(status, "The file will be checked, not the pasted text.", file);
}

// A receipt leaves the text or the file in place, since it may be the receipt for that.
async function takeDropped(files) {
  const areReceipts = await Promise.all(files.slice(0, 3).map(isReceipt));
  const [receipts, others] = [true, false].map((wanted) => files.filter((_, index) => Boolean(areReceipts[index]) === wanted));
  forget();
  if (!files.length || receipts.length > 1 || others.length > 1) {
    return complain(new Problem("Drop one file at a time, or a file with its receipt. To check several, put them in a zip.", file));
  }
  if (others.length) choose(file, others[0]);
  showInput();
  if (receipts.length) offerToVerify(receipts[0]);
  // A file that follows its receipt is dropped to be verified.
  else if (element("verifying").open && given.files.length) element("verify").click();
  else form.requestSubmit();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(element("check"), check);
});
element("verify").addEventListener("click", () => attempt(element("verify"), verify));
element("remove").addEventListener("click", () => {
  file.value = "";
  showInput();
  file.focus();
});
element("print").addEventListener("click", (event) => {
  event.preventDefault();
  print();
});
given.addEventListener("change", forget);
file.addEventListener("change", showInput);
text.addEventListener("input", () => {
  file.value = "";
  showInput();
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
  takeDropped([...event.dataTransfer.files]);
});
// A browser may have kept the chosen file over a reload.
showInput();
