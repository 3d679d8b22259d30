"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = byId("picture");
const scroller = byId("scroller");
const REMOVED_GAIN = 4;
const MOST_FRAMES_A_SECOND = 25;
const THUMB_WIDTH = 16;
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

/** What `run` gives: below strength 1 a share of the change, and with --keep-grain less of the change to luma. */
function resultOf(input, denoised, share, grain) {
  const result = new ImageData(input.width, input.height);
  const [forRed, forGreen, forBlue] = data.luma_weights;
  const [from, to, out] = [input.data, denoised.data, result.data];
  for (let i = 0; i < out.length; i += 4) {
    const red = to[i] - from[i], green = to[i + 1] - from[i + 1], blue = to[i + 2] - from[i + 2];
    const kept = grain * (forRed * red + forGreen * green + forBlue * blue);
    out[i] = from[i] + share * (red - kept);
    out[i + 1] = from[i + 1] + share * (green - kept);
    out[i + 2] = from[i + 2] + share * (blue - kept);
    out[i + 3] = 255;
  }
  return result;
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
  const result = resultOf(input, denoised, Math.min(1, strength), state.grain);
  if (state.regrain) {
    // Fresh grain is as strong as what was removed.
    const amount = state.regrain * Math.min(1, strength) * (1 - state.grain);
    const [grainy, plain] = await Promise.all([loops.regrained, loops[`${data.preset} 1`]].map((loop) => pixelsOf(loop[frame])));
    result.data.set(mapped(result, (value, i) => value + amount * (grainy.data[i] - plain.data[i])).data);
  }
  const views = {
    result: () => brightened(result),
    removed: () => mapped(original, (value, i) => 128 + REMOVED_GAIN * (value - result.data[i])),
    noise: () => pixelsOf(noise.image),
    repairs: () => pixelsOf(loops["repair map"][frame]),
  };
  const both = [brightened(original), await views[view]()];
  return data.first_field ? both.map((image) => fieldOf(image, (step + (data.first_field === "bottom")) % 2)) : both;
}

/** Size the canvas for an image as a player would show it, and return the transform that draws it there. */
function fitCanvas(target, image, zoom) {
  const [a, b, c, d] = data.orientation;
  const across = zoom * Math.max(1, data.pixel_aspect), down = zoom * Math.max(1, 1 / data.pixel_aspect);
  const width = image.width * across, height = image.height * down;
  target.width = Math.round(Math.abs(a * width) + Math.abs(c * height));
  target.height = Math.round(Math.abs(b * width) + Math.abs(d * height));
  return new DOMMatrix([a * across, b * across, c * down, d * down, target.width / 2, target.height / 2]);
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
  if (data.presets.length > 1 && state.preset !== "balanced") words.push("--preset", state.preset);
  if (state.strength !== 1) words.push("--strength", state.strength);
  if (state.grain) words.push("--keep-grain", state.grain);
  if (state.regrain) words.push("--regrain", state.regrain);
  if (state.depth !== 8) words.push("--depth", state.depth);
  return words.join(" ");
}

/** The size of the frame, and the corner of a moment's crop in it, once the frame is turned as a player turns it. */
function asTurned({ left, top, width, height }) {
  const [a, b, c, d] = data.orientation;
  const turned = (x, y) => [a * x + c * y, b * x + d * y];
  const size = turned(data.width, data.height), corner = turned(left, top), crop = turned(width, height);
  return {
    size: size.map(Math.abs),
    corner: [0, 1].map((axis) => corner[axis] + Math.min(0, crop[axis]) - Math.min(0, size[axis])),
  };
}

function update() {
  const moment = data.moments[state.moment], [amount, meaning] = moment.noise.verdict;
  const [label, caption] = {
    result: ["After", "Drag across the picture to compare."],
    removed: ["Removed", `What was removed, ${REMOVED_GAIN} times as strong. Edges or faces here are lost detail.`],
    noise: ["Noise map", `${meaning} Brighter colours stand for more noise, on one scale for all moments.`],
    repairs: ["Repairs", "Where the repairs made the picture brighter it is red, and where darker, blue."],
  }[state.view];
  byId("right-label").textContent = label;
  const noise = `This crop has ${amount} (sigma ${moment.noise.mean} of 255).`;
  const place = `The crop begins at ${asTurned(moment).corner.join(", ")}, as outlined above.`;
  byId("caption").textContent = [...(state.view === "noise" ? [noise, caption] : [caption, noise]), place].join(" ");
  byId("scale").hidden = state.view !== "noise";
  for (const key of ["grain", "regrain"]) byId(`${key}-value`).textContent = `${Math.round(100 * state[key])}%`;
  byId("command").textContent = command();
  byId("copied").textContent = "";
  draw();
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

function dragWipe(event) {
  if (event.buttons !== 1) return;
  // The drag goes on when the pointer leaves the picture.
  if (event.type === "pointerdown") event.target.setPointerCapture(event.pointerId);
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
  asTurned(data.moments[0]).size.join("×"),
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
byId("regrain-setting").hidden = !data.moments[0].loops.regrained;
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
  for (const type of ["pointerdown", "pointermove"]) target.addEventListener(type, dragWipe);
}
scroller.addEventListener("scroll", draw);
addEventListener("resize", draw);
byId("play").addEventListener("click", togglePlaying);
byId("copy").addEventListener("click", copyCommand);
update();
