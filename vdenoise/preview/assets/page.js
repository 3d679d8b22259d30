"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = byId("picture");
const scroller = byId("scroller");
const REMOVED_GAIN = 4;
const MOST_FRAMES_A_SECOND = 25;
const THUMB_WIDTH = 16;
const BLOTCH_RADIUS = 3;
const SAMPLE_STEP = 8;
const SLIDERS = ["brighten", "grain", "regrain"];

const state = {
  made: data.made,
  moment: 0,
  view: "result",
  zoom: scroller.clientWidth >= 960 ? 2 : 1,
  preset: data.preset,
  strength: 1,
  // With interlaced video a step is a field, and otherwise a frame.
  step: 0,
  depth: 8,
  brighten: 0,
  grain: 0,
  regrain: 0,
  // For each moment that has one: its noise sample, as x, y, width and height in the shown crop.
  samples: {},
  // The choices from before the user left the page and came back. A page that was made anew starts afresh.
  ...(history.state?.made === data.made ? history.state : {}),
};

// Pictures

const decoded = new Map();

function pixelsOf(url) {
  if (!decoded.has(url)) {
    const image = new Image();
    image.src = url;
    decoded.set(url, image.decode().then(() => {
      const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
      context.drawImage(image, 0, 0);
      return context.getImageData(0, 0, image.width, image.height);
    }));
  }
  return decoded.get(url);
}

/** Three box filters in each direction, which come close to the blur that parts blotches from grain. */
function blotchesOf(plane, width, height) {
  let from = plane;
  for (let pass = 0; pass < 6; pass++) {
    const to = new Float32Array(plane.length), [step, length] = pass % 2 ? [width, height] : [1, width];
    for (let i = 0; i < to.length; i++) {
      const at = Math.floor(i / step) % length;
      const first = -Math.min(BLOTCH_RADIUS, at), last = Math.min(BLOTCH_RADIUS, length - 1 - at);
      for (let k = first; k <= last; k++) to[i] += from[i + k * step] / (last - first + 1);
    }
    from = to;
  }
  return from;
}

/** What `run` gives: below strength 1 a share of the change, and with --keep-grain less of the fine change to luma. */
function resultOf(input, denoised, share, grain) {
  const change = (i) => denoised.data[i] - input.data[i];
  const luma = new Float32Array(input.width * input.height).map((_, pixel) =>
    data.luma_weights.reduce((sum, weight, colour) => sum + weight * change(4 * pixel + colour), 0));
  const blotches = grain ? blotchesOf(luma, input.width, input.height) : luma;
  return mapped(input, (value, i) => value + share * (change(i) - grain * (luma[i >> 2] - blotches[i >> 2])));
}

function mapped(image, colourOf) {
  const values = image.data.map((value, i) => (i % 4 === 3 ? 255 : colourOf(value, i)));
  return new ImageData(values, image.width, image.height);
}

function brightened(image) {
  const amount = state.brighten / 100;
  if (!amount) return image;
  const curve = Array.from({ length: 256 }, (_, value) => 255 * (value / 255) ** (1 - 0.65 * amount));
  return mapped(image, (value) => curve[value]);
}

/** One field with its lines doubled, since both at once would show combs wherever something moves. */
function fieldOf(image, parity) {
  const values = image.data.slice(), line = 4 * image.width;
  for (let y = parity; y < image.height; y += 2) {
    if ((y ^ 1) < image.height) values.copyWithin((y ^ 1) * line, y * line, (y + 1) * line);
  }
  return new ImageData(values, image.width, image.height);
}

/** The pictures to the left and to the right of the wipe. */
async function sides() {
  const { loops, noise } = data.moments[state.moment];
  const { view, strength, step } = state;
  const frame = (data.first_field ? step >> 1 : step) % loops.original.length;
  const chosen = [loops.original, loops.repaired ?? loops.original, loops[`${state.preset} ${Math.max(1, strength)}`]];
  const [original, input, denoised] = await Promise.all(chosen.map((loop) => pixelsOf(loop[frame])));
  let result = resultOf(input, denoised, Math.min(1, strength), state.grain);
  const removed = result;
  // Fresh grain is as strong as what was removed.
  const additions = [
    [loops[`${state.preset} sharpening`], 1],
    [loops[`${state.preset} ${Math.max(1, strength)} grain`], state.regrain * Math.min(1, strength) * (1 - state.grain)],
  ];
  for (const [loop, amount] of additions.filter(([loop, amount]) => loop && amount)) {
    const added = await pixelsOf(loop[frame % loop.length]);
    result = mapped(result, (value, i) => value + amount * (added.data[i] - 128));
  }
  const views = {
    result: () => brightened(result),
    // The repairs have a view of their own.
    removed: () => mapped(input, (value, i) => 128 + REMOVED_GAIN * (value - removed.data[i])),
    noise: () => pixelsOf(noise.image),
    repairs: () => pixelsOf(loops["repair map"][frame]),
  };
  const both = [brightened(original), await views[view]()];
  return data.first_field ? both.map((image) => fieldOf(image, (step + (data.first_field === "bottom")) % 2)) : both;
}

/** Size the canvas for an image as a player would show it, and return the transform that draws it there. */
function fitCanvas(target, image, zoom) {
  const [a, b, c, d] = data.to_shown.map((value) => value * zoom);
  target.width = Math.round(Math.abs(a * image.width) + Math.abs(c * image.height));
  target.height = Math.round(Math.abs(b * image.width) + Math.abs(d * image.height));
  return new DOMMatrix([a, b, c, d, target.width / 2, target.height / 2]);
}

function paint(context, image, transform) {
  const source = new OffscreenCanvas(image.width, image.height);
  source.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.setTransform(transform);
  context.drawImage(source, -image.width / 2, -image.height / 2);
  context.resetTransform();
}

const visibleWidth = () => Math.min(canvas.width, scroller.clientWidth);
let latestDrawing = 0;

async function draw() {
  const drawing = ++latestDrawing;
  canvas.setAttribute("aria-busy", "true");
  const [left, right] = await sides();
  if (drawing !== latestDrawing) return;
  const [oldWidth, oldHeight] = [canvas.width, canvas.height];
  const middleX = (scroller.scrollLeft + visibleWidth() / 2) / oldWidth;
  const middleY = (scroller.scrollTop + Math.min(oldHeight, scroller.clientHeight) / 2) / oldHeight;
  const transform = fitCanvas(canvas, left, state.zoom);
  if (canvas.width !== oldWidth) {
    scroller.scrollTo(middleX * canvas.width - scroller.clientWidth / 2, middleY * canvas.height - scroller.clientHeight / 2);
  }
  // The wipe keeps its place in the window, however the picture is scrolled.
  const wipe = byId("wipe").value / 100;
  const edge = Math.round(scroller.scrollLeft + wipe * visibleWidth());
  const context = canvas.getContext("2d");
  paint(context, right, transform);
  context.save();
  context.beginPath();
  context.rect(0, 0, edge, canvas.height);
  context.clip();
  paint(context, left, transform);
  context.restore();
  context.fillStyle = "#fff";
  if (wipe > 0 && wipe < 1) context.fillRect(edge, 0, 1, canvas.height);
  const margin = Math.max(0, (scroller.clientWidth - canvas.width) / 2);
  Object.assign(byId("wipe").style, { marginLeft: `${margin - THUMB_WIDTH / 2}px`, width: `${visibleWidth() + THUMB_WIDTH}px` });
  byId("handle").style.left = `${margin + edge - scroller.scrollLeft}px`;
  canvas.classList.toggle("fits", canvas.width <= scroller.clientWidth);
  byId("left-label").hidden = wipe === 0;
  byId("right-label").hidden = wipe === 1;
  showSample();
  showCaption();
  canvas.setAttribute("aria-busy", "false");
}

// Words

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function roughly(seconds) {
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))} s`;
  return seconds < 90 * 60 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function command() {
  const words = [data.command];
  // A settings file may hold any of these, and so each is then spelled out.
  const add = (flag, value, usual) => (value !== usual || data.has_settings) && words.push(flag, value);
  if (data.presets.length > 1) add("--preset", state.preset, "balanced");
  add("--strength", state.strength, 1);
  add("--keep-grain", state.grain, 0);
  if (!byId("regrain-setting").hidden) add("--regrain", state.regrain, 0);
  if (data.offers_ten_bits) add("--depth", state.depth, 8);
  for (const [index, [x, y, width, height]] of Object.entries(state.samples)) {
    const moment = data.moments[index], crop = shownCrop(moment), seconds = Math.floor(moment.seconds * 1000) / 1000;
    // PowerShell would take the commas for a list.
    words.push("--noise-sample", `"${crop.x + x},${crop.y + y},${width},${height}${seconds ? `@${seconds}` : ""}"`);
  }
  return words.join(" ");
}

/** Where a moment's crop lies in the picture as a player shows it. */
function shownCrop({ left, top, width, height }) {
  const matrix = new DOMMatrix(data.to_shown);
  const [a, b] = [[left, top], [left + width, top + height]].map(([x, y]) => matrix.transformPoint({ x, y }));
  const [x, y] = [Math.min(a.x, b.x), Math.min(a.y, b.y)].map(Math.round);
  return { x, y, width: Math.floor(Math.abs(a.x - b.x)), height: Math.floor(Math.abs(a.y - b.y)) };
}

function showCaption() {
  const moment = data.moments[state.moment], [amount, meaning] = moment.noise.verdict, crop = shownCrop(moment);
  const pans = matchMedia("(pointer: coarse)").matches && !canvas.matches(".fits");
  const [label, caption] = {
    result: ["After", pans ? "Drag the white line to compare, and the picture to move it." : "Drag across the picture to compare."],
    removed: ["Removed", `What denoising removed, ${REMOVED_GAIN} times as strong. Edges or faces here are lost detail.`],
    noise: ["Noise map", `${meaning} Brighter colours stand for more noise, on one scale for all moments.`],
    repairs: ["Repairs", "Where the repairs made the picture brighter it is red, and where darker, blue."],
  }[state.view];
  byId("right-label").textContent = label;
  const noise = `This crop has ${amount} (sigma ${moment.noise.mean} of 255).`;
  const place = `The crop begins at ${crop.x}, ${crop.y}, as outlined above.`;
  const marking = "Drag over a plain area, such as a wall or the sky. The arrow keys move it, and with Shift resize it.";
  const text = isMarking() ? marking : [...(state.view === "noise" ? [noise, caption] : [caption, noise]), place].join(" ");
  if (byId("caption").textContent !== text) byId("caption").textContent = text;
}

function update() {
  byId("scale").hidden = state.view !== "noise";
  for (const key of ["grain", "regrain"]) byId(`${key}-value`).textContent = `${Math.round(100 * state[key])}%`;
  byId("command").textContent = command();
  byId("sample-hint").hidden = !Object.keys(state.samples).length;
  byId("copied").textContent = "";
  draw();
}

// The noise sample

const isMarking = () => byId("frame").classList.contains("marking");

function showSample() {
  const sample = state.samples[state.moment];
  byId("sample").hidden = !sample;
  byId("handle").hidden = isMarking();
  byId("mark").textContent = sample ? "Remove the mark" : "Mark noise";
  byId("mark").setAttribute("aria-pressed", String(Boolean(sample)));
  ["left", "top", "width", "height"].forEach((side, i) => (byId("sample").style[side] = `${(sample?.[i] ?? 0) * state.zoom}px`));
}

/** It is kept large enough to measure, and within both the crop and the picture. */
function setSample(x, y, width, height) {
  const crop = shownCrop(data.moments[state.moment]);
  const within = (start, length, corner, side, whole) => {
    const least = Math.max(0, -corner), most = Math.min(side, whole - corner);
    length = Math.min(most - least, Math.max(data.least_sample, Math.round(length)));
    return [Math.max(least, Math.min(most - length, Math.round(start))), length];
  };
  const across = within(x, width, crop.x, crop.width, data.shown_size[0]);
  const down = within(y, height, crop.y, crop.height, data.shown_size[1]);
  state.samples[state.moment] = [across[0], down[0], across[1], down[1]];
  showSample();
  update();
}

function toggleSample() {
  const isNew = !state.samples[state.moment];
  byId("frame").classList.toggle("marking", isNew);
  if (isNew) {
    const x = scroller.scrollLeft + visibleWidth() / 2, y = scroller.scrollTop + Math.min(canvas.height, scroller.clientHeight) / 2;
    const side = 2 * data.least_sample;
    setSample(x / state.zoom - side / 2, y / state.zoom - side / 2, side, side);
  } else {
    delete state.samples[state.moment];
    update();
  }
  byId(isNew ? "sample" : "mark").focus({ preventScroll: true });
  remember();
}

function endMarking() {
  byId("frame").classList.remove("marking");
  remember();
  draw();
}

let sampleCorner = null;

function dragSample(event) {
  const bounds = canvas.getBoundingClientRect();
  const x = (event.clientX - bounds.left) / state.zoom, y = (event.clientY - bounds.top) / state.zoom;
  if (event.type === "pointerdown") sampleCorner = { x, y };
  if (!sampleCorner) return;
  setSample(Math.min(x, sampleCorner.x), Math.min(y, sampleCorner.y), Math.abs(x - sampleCorner.x), Math.abs(y - sampleCorner.y));
}

function moveSample(event) {
  if (event.key === "Delete" || event.key === "Backspace") return toggleSample();
  if (event.key === "Enter" || event.key === "Escape") return endMarking();
  const direction = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!direction) return;
  event.preventDefault();
  const change = event.shiftKey ? [0, 0, ...direction] : [...direction, 0, 0];
  setSample(...state.samples[state.moment].map((value, i) => value + SAMPLE_STEP * change[i]));
  byId("sample").scrollIntoView({ block: "nearest", inline: "nearest" });
  remember();
}

// Controls

const remember = () => history.replaceState(state, "");

/** Radio buttons for one key of `state`. Each choice is its value, then what its label holds. */
function addChoices(key, choices) {
  for (const [value, ...content] of choices) {
    const input = Object.assign(element("input"), { type: "radio", name: key, value, autocomplete: "off", checked: value === state[key] });
    input.addEventListener("change", () => {
      state[key] = value;
      update();
      remember();
    });
    byId(key).append(element("label", input, ...content));
  }
}

function thumbnail(moment) {
  const small = element("canvas");
  pixelsOf(moment.overview).then((image) => paint(small.getContext("2d"), image, fitCanvas(small, image, 1)));
  return small;
}

let player = null;

function togglePlaying() {
  const stepsASecond = Math.min(data.rate, MOST_FRAMES_A_SECOND) * (data.first_field ? 2 : 1);
  clearInterval(player);
  player = player ? null : setInterval(() => {
    state.step += 1;
    draw();
  }, 1000 / stepsASecond);
  byId("play").textContent = player ? "Pause" : "Play";
  byId("play").setAttribute("aria-pressed", String(Boolean(player)));
}

function drag(event) {
  if (event.buttons !== 1) return;
  // The drag goes on when the pointer leaves the picture.
  if (event.type === "pointerdown") event.target.setPointerCapture(event.pointerId);
  if (isMarking()) return dragSample(event);
  // A finger that comes down may be about to scroll.
  if (event.pointerType === "touch" && event.target === canvas && !(event.type === "pointermove" && canvas.matches(".fits"))) return;
  const x = event.clientX - canvas.getBoundingClientRect().left - scroller.scrollLeft;
  byId("wipe").value = (100 * x) / visibleWidth();
  draw();
}

async function copyCommand() {
  getSelection().selectAllChildren(byId("command"));
  try {
    await navigator.clipboard.writeText(command());
    byId("copied").textContent = "Copied.";
  } catch {
    byId("copied").textContent = document.execCommand("copy") ? "Copied." : "Selected: press Ctrl+C.";
  }
}

function listRepairs() {
  for (const { damage, option, is_on: isOn } of data.repairs) {
    const advice = isOn ? [element("code", option), " is on."] : ["preview again with ", element("code", option), "."];
    byId("repairs").append(element("li", `Found ${damage}: `, ...advice));
  }
  if (!data.repairs.length) byId("repairs").append(element("li", "No flicker, dust, scratches or fixed pattern found."));
}

document.title = `${data.name} - vdenoise preview`;
byId("name").textContent = data.name;
byId("facts").textContent = [
  data.shown_size.join("×"),
  data.frames === 1 ? "one frame" : `${data.frames} frames, ${data.duration}`,
  data.first_field && "interlaced, shown by field",
  data.is_hdr && "HDR, tone-mapped for this page only",
].filter(Boolean).join(" · ");
addChoices("moment", data.moments.map((m, index) => [index, thumbnail(m), element("span", m.title, element("small", m.time))]));
addChoices("view", [["result", "Result"], ["removed", "Removed"], ["noise", "Noise map"]]);
if (data.moments[0].loops.repaired) addChoices("view", [["repairs", "Repairs"]]);
addChoices("zoom", [1, 2, 4].map((zoom) => [zoom, `${zoom}×`]));
addChoices("preset", data.presets.map(({ name, seconds }) => [name, name, element("small", `about ${roughly(seconds)}`)]));
addChoices("strength", [0.5, ...data.strengths].map((strength) => [strength, String(strength)]));
listRepairs();
addChoices("depth", [[8, "8 bits"], [10, "10 bits"]]);
byId("depth-setting").hidden = !data.offers_ten_bits;
byId("regrain-setting").hidden = !data.moments[0].loops[`${data.preset} 1 grain`];
byId("mark").hidden = !data.least_sample;
byId("colours").src = data.noise_scale.colours;
byId("most").textContent = data.noise_scale.most;
for (const key of SLIDERS) {
  byId(key).value = state[key];
  byId(key).addEventListener("change", remember);
  byId(key).addEventListener("input", () => {
    state[key] = Number(byId(key).value);
    update();
  });
}
byId("wipe").addEventListener("input", draw);
for (const target of [canvas, byId("handle")]) {
  for (const type of ["pointerdown", "pointermove"]) target.addEventListener(type, drag);
}
canvas.addEventListener("pointerup", () => {
  if (sampleCorner) endMarking();
  sampleCorner = null;
});
// The handle lies over the scroller, and not in it.
byId("handle").addEventListener("wheel", (event) => {
  const before = [scroller.scrollLeft, scroller.scrollTop].join();
  scroller.scrollBy(...(event.shiftKey && !event.deltaX ? [event.deltaY, 0] : [event.deltaX, event.deltaY]));
  if ([scroller.scrollLeft, scroller.scrollTop].join() !== before) event.preventDefault();
}, { passive: false });
byId("mark").addEventListener("click", toggleSample);
byId("sample").addEventListener("keydown", moveSample);
scroller.addEventListener("scroll", draw);
addEventListener("resize", draw);
byId("play").addEventListener("click", togglePlaying);
byId("copy").addEventListener("click", copyCommand);
update();
