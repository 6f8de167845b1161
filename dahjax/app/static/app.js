// Every edit takes a new number and hides the answer at once. Only that number's answer is shown again.
"use strict";

const TYPING_PAUSE_MS = 100;
const byId = (id) => document.getElementById(id);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const send = (name, value) => Shiny.setInputValue(name, value, { priority: "event" });
const form = byId("form");
let edit = 0;
let pause;

function show(stage, instead = "", sized = false) {
  Object.assign(document.body.dataset, { stage, sized });
  byId("instead").textContent = instead;
  byId("stop").textContent = stage === "stopped" ? "Carry on" : "Stop";
}

function showProgress(description, done, total) {
  byId("doing").textContent = description;
  const bar = document.querySelector("progress");
  if (total) bar.value = done / total;
  else bar.removeAttribute("value");
}

function outdate(stage, instead) {
  clearTimeout(pause);
  edit += 1;
  all(".part").forEach((part) => part.classList.add("stale"));
  showProgress("Working");
  show(stage, instead);
}

const entries = () => Object.fromEntries(new FormData(form));

// The boxes of the other ways to state an effect keep their text, but are no part of the study.
function showWay(way) {
  const keysOf = (option) => option.dataset.keys.split(" ");
  const [any, chosen] = [[...way.options].flatMap(keysOf), keysOf(way.selectedOptions[0])];
  for (const member of way.closest(".members").children) {
    member.hidden = any.includes(member.dataset.key) && !chosen.includes(member.dataset.key);
    all("[name]", member).forEach((box) => (box.disabled = member.hidden));
  }
}

function ask(delay = 0) {
  if (document.body.dataset.stage === "gone") return;
  if (byId("reread")) return outdate("waiting", "The file could not be read");
  if (byId("confirm")) return outdate("waiting", "Check the columns, then confirm them");
  outdate("working");
  pause = setTimeout(() => send("edit", { number: edit, entries: entries() }), delay);
}

// A fault goes beside its key, or else the nearest table above it. The answer's place lists them all.
function showFaults(faults) {
  all(".fault", form).forEach((each) => (each.textContent = ""));
  all("[aria-invalid]", form).forEach((each) => each.removeAttribute("aria-invalid"));
  byId("faults").replaceChildren();
  for (let [key, sentence] of faults) {
    while (key && !byId(`fault:${key}`)) key = key.split(".").slice(0, -1).join(".");
    const item = Object.assign(document.createElement("li"), { className: "fault", textContent: sentence });
    byId("faults").append(item);
    if (!key) continue;
    const place = byId(`fault:${key}`);
    place.append(`${sentence}\n`);
    for (let fold = place; (fold = fold.parentElement.closest("details")); ) fold.open = true;
    const box = place.parentElement.querySelector("[name]:enabled");
    if (place.parentElement.matches(".field")) box.setAttribute("aria-invalid", "true");
    const link = { type: "button", className: "link", textContent: "Go to it", onclick: () => box?.focus() };
    item.append(" ", Object.assign(document.createElement("button"), link));
  }
}

Shiny.addCustomMessageHandler("answer", (answer) => {
  if (answer.edit !== edit) return;
  for (const [id, html] of Object.entries(answer.parts)) {
    // What is still to come keeps its room, so that the page does not jump.
    if (html) byId(id).innerHTML = html;
    byId(id).classList.toggle("stale", !html);
  }
  if (answer.stage !== "working") all(".part.stale").forEach((part) => part.replaceChildren());
  if (answer.sized || answer.stage === "failed") showFaults(answer.faults);
  byId("bundle").hidden = !answer.files;
  const doing = answer.stage === "stopped" ? "Stopped before the last step" : answer.sized ? "Checking the size" : "Working";
  showProgress(...(answer.progress ?? [doing]));
  show(answer.stage, answer.stage === "failed" ? "No size yet: an entry needs attention" : "", answer.sized);
});

Shiny.addCustomMessageHandler("form", (start) => {
  form.innerHTML = start.html;
  all(".way", form).forEach(showWay);
  byId("refusal").textContent = "";
  all(".part").forEach((part) => part.replaceChildren());
  showFaults(start.unread ? [["data", start.unread]] : []);
  if (start.blank) outdate("waiting", "Describe the control arm and the effect");
  else ask();
  form.focus({ preventScroll: true });
});

Shiny.addCustomMessageHandler("again", (_) => ask());
Shiny.addCustomMessageHandler("refused", (refusal) => (byId("refusal").textContent = refusal.message));
$(document).on("shiny:disconnected", () => outdate("gone", "dahjax has stopped. Start it again with: dahjax app"));

form.addEventListener("submit", (event) => event.preventDefault());
form.addEventListener("input", ({ target }) => {
  if (target.matches(".way")) showWay(target);
  ask(target.type === "text" ? TYPING_PAUSE_MS : 0);
});

document.addEventListener("click", ({ target }) => {
  const { example, blank } = target.dataset;
  if (example || !target.closest("#examples")) byId("examples").open = false;
  if (example) send("example", example);
  if (blank) send("blank", blank);
  if (target.id === "reread") send("reread", entries());
  if (target.id === "stop") document.body.dataset.stage === "stopped" ? ask() : send("stop", edit);
  if (target.id === "confirm") {
    byId("confirmation").remove();
    byId("way:effect")?.focus();
    ask();
  }
});

document.addEventListener("keydown", ({ key }) => {
  if (key !== "Escape" || !byId("examples").open) return;
  byId("examples").open = false;
  byId("examples").querySelector("summary").focus();
});

// Before Shiny sees it, so that a file over the limit is never sent.
function checkUpload(event) {
  const { id, files, dataset } = event.target;
  if (id !== "upload") return;
  const tooLarge = [...files].some((file) => file.size > Number(dataset.limit));
  byId("refusal").textContent = tooLarge ? dataset.tooLarge : "";
  if (!tooLarge) return;
  event.stopPropagation();
  event.target.value = "";
}
document.addEventListener("change", checkUpload, true);
