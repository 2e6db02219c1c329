"use strict";
// The time slider. animation.py packs what this unpacks. A plain 2D canvas works where WebGL does not.
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("animation").textContent);
  const [slider, choice, play, stage] = ["time", "compartment", "play", "stage"].map(byId);
  const GREY = [200, 200, 200]; // of land that has no value

  async function unpack(text, Type) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Type(await new Response(stream).arrayBuffer());
  }

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  // For each pixel, the nearest triangle (or -1) and the weights of its second and third corners.
  function cover(points, triangles, width, height, zoom) {
    const owners = new Int32Array(width * height).fill(-1);
    const weights = new Float32Array(2 * width * height);
    const depths = new Float32Array(width * height).fill(-Infinity);
    for (let triangle = 0; 3 * triangle < triangles.length; triangle++) {
      const corners = [0, 1, 2].map((corner) => 3 * triangles[3 * triangle + corner]);
      const [xs, ys, zs] = [0, 1, 2].map((axis) => corners.map((at) => zoom * points[at + axis] - 0.5));
      const [ux, uy, vx, vy] = [xs[1] - xs[0], ys[1] - ys[0], xs[2] - xs[0], ys[2] - ys[0]];
      const area = ux * vy - uy * vx;
      const [left, right] = [Math.max(0, Math.ceil(Math.min(...xs))), Math.min(width - 1, Math.max(...xs))];
      const [top, bottom] = [Math.max(0, Math.ceil(Math.min(...ys))), Math.min(height - 1, Math.max(...ys))];
      for (let y = top; area && y <= bottom; y++) {
        for (let x = left; x <= right; x++) {
          const b = ((x - xs[0]) * vy - (y - ys[0]) * vx) / area;
          const c = ((y - ys[0]) * ux - (x - xs[0]) * uy) / area;
          const depth = (1 - b - c) * zs[0] + b * zs[1] + c * zs[2], pixel = y * width + x;
          if (b < -1e-6 || c < -1e-6 || b + c > 1 + 1e-6 || depth < depths[pixel]) continue;
          depths[pixel] = depth;
          owners[pixel] = triangle;
          weights[2 * pixel] = b;
          weights[2 * pixel + 1] = c;
        }
      }
    }
    return { owners, weights };
  }

  function panelCanvas(panel, several) {
    const holder = add(stage, "div");
    holder.style.maxWidth = `${((several ? 19 : 33) * panel.size[0]) / panel.size[1]}rem`;
    const zoom = (several ? 700 : 1100) / Math.max(...panel.size);
    const [width, height] = panel.size.map((side) => Math.max(1, Math.round(zoom * side)));
    const canvas = add(holder, "canvas", { width, height, role: "img", ariaLabel: `Map ${panel.title}` });
    if (panel.ruler) {
      add(holder, "div", { className: "ruler", textContent: panel.ruler.label }).style.width =
        `${100 * panel.ruler.share}%`;
    }
    const directions = panel.axes ? `: ${panel.axes[0]} →, ${panel.axes[1]} ↑` : "";
    if (several) add(holder, "p", { textContent: panel.title + directions });
    return { canvas, zoom };
  }

  // Returns a function that draws one frame of a field. The panel's levels begin at `offset` in a frame.
  async function mapPanel(panel, offset) {
    const { canvas, zoom } = panelCanvas(panel, data.panels.length > 1);
    const triangles = await unpack(panel.triangles, Uint16Array);
    const light = await unpack(panel.light, Uint8Array);
    const points = await unpack(panel.points, Float32Array);
    const { owners, weights } = cover(points, triangles, canvas.width, canvas.height, zoom);
    const lines = await unpack(panel.lines, Int16Array), borders = new Path2D();
    for (let at = 0; at < lines.length; at += 4) {
      borders.moveTo(zoom * lines[at], zoom * lines[at + 1]);
      borders.lineTo(zoom * lines[at + 2], zoom * lines[at + 3]);
    }
    const context = canvas.getContext("2d"), image = context.createImageData(canvas.width, canvas.height);
    const lineWidth = Math.min(1.5, 60000 / lines.length); // or many borders would hide the colours
    let shown, blank;
    const isBlank = (pixel) => blank?.[offset + triangles[3 * owners[pixel]]];
    const levelAt = (pixel) => {
      const at = 3 * owners[pixel], b = weights[2 * pixel], c = weights[2 * pixel + 1];
      return (1 - b - c) * shown[triangles[at]] + b * shown[triangles[at + 1]] + c * shown[triangles[at + 2]];
    };
    canvas.onpointermove = (event) => {
      const magnified = canvas.width / canvas.clientWidth;
      const pixel = Math.floor(event.offsetY * magnified) * canvas.width + Math.floor(event.offsetX * magnified);
      byId("reading").textContent = owners[pixel] >= 0 && !isBlank(pixel) ? reading(levelAt(pixel) / 255) : "";
    };
    canvas.onpointerleave = () => (byId("reading").textContent = "");
    return (frame, field) => {
      const colours = data.colours[field.colours];
      [shown, blank] = [frame.subarray(offset), field.blank];
      const bytes = image.data;
      for (let pixel = 0; pixel < owners.length; pixel++) {
        if (owners[pixel] < 0) continue;
        const colour = isBlank(pixel) ? GREY : colours[Math.round(levelAt(pixel))];
        const shade = light[owners[pixel]] / 255;
        for (let channel = 0; channel < 3; channel++) bytes[4 * pixel + channel] = shade * colour[channel];
        bytes[4 * pixel + 3] = 255;
      }
      context.putImageData(image, 0, 0);
      Object.assign(context, { strokeStyle: "rgba(255, 255, 255, 0.75)", lineWidth }).stroke(borders);
    };
  }

  function reading(share) {
    const { low, high, log } = data.fields[choice.value];
    const value = log ? low * (high / low) ** share : low + share * (high - low);
    const digits = 2 + Math.max(0, Math.floor(Math.log10(high / (high - low))));
    const sign = share < 0.002 ? "≤" : "≈";
    const shown = share < 0.002 && !log ? low + (high - low) / 255 : value;
    return `${sign} ${Number(shown.toPrecision(digits))} here`;
  }

  function drawKey(field) {
    const context = byId("key").querySelector("canvas").getContext("2d");
    data.colours[field.colours].forEach((colour, level) => {
      context.fillStyle = `rgb(${colour})`;
      context.fillRect(level, 0, 1, 1);
    });
    byId("ticks").replaceChildren();
    for (const [share, label] of field.ticks) {
      const textContent = field.log && share === 0 ? `≤ ${label}` : label;
      add(byId("ticks"), "span", { textContent }).style.left = `${100 * share}%`;
    }
    byId("quantity").textContent = field.label + (field.log ? ", log scale" : "");
    byId("reading").textContent = "";
  }

  async function maps() {
    const painters = [];
    let count = 0;
    for (const panel of data.panels) {
      painters.push(await mapPanel(panel, count));
      count += panel.vertices;
    }
    for (const field of data.fields) {
      const levels = (field.levels = await unpack(field.levels, Uint8Array));
      field.blank &&= await unpack(field.blank, Uint8Array);
      for (let at = count; at < levels.length; at++) levels[at] += levels[at - count];
    }
    return (field, step) => {
      for (const paint of painters) paint(field.levels.subarray(step * count), field);
      drawKey(field);
    };
  }

  function drawAxes(context, field, x, y) {
    Object.assign(context, { font: "13px system-ui, sans-serif", fillStyle: "#1c2430", textBaseline: "middle" });
    context.textAlign = "right";
    for (const [share, label] of field.ticks) context.fillText(label, x(0) - 7, y(share));
    context.textAlign = "left";
    context.fillText(field.label + (field.log ? ", log scale" : ""), 0, 9);
    context.textAlign = "center";
    for (const [share, label] of data.line.ticks) {
      context.fillText(label, x(share), y(0) + 16);
      context.fillRect(x(share) - 0.5, y(0), 1, 5);
    }
    context.fillText(data.axis, x(0.5), y(0) + 36);
    context.fillRect(x(0), y(0), x(1) - x(0), 1);
    context.fillStyle = "#e1e5ea";
    for (const [share] of field.ticks) if (share) context.fillRect(x(0), y(share), x(1) - x(0), 1);
  }

  async function profiles() {
    const canvas = add(stage, "canvas", { role: "img", ariaLabel: "The density along the interval" });
    const places = data.line.places, height = 300;
    for (const field of data.fields) field.levels = await unpack(field.levels, Uint16Array);
    return (field, step) => {
      const width = stage.clientWidth;
      Object.assign(canvas, { width: 2 * width, height: 2 * height });
      const context = canvas.getContext("2d"), left = 14 + 8 * Math.max(...field.ticks.map((tick) => tick[1].length));
      const x = (share) => left + share * (width - left - 16), y = (share) => height - 48 - share * (height - 80);
      context.scale(2, 2);
      drawAxes(context, field, x, y);
      for (const [frame, strokeStyle] of [[0, "#b8c0ca"], [step, "#0072b2"]]) {
        context.beginPath();
        places.forEach((place, at) => context.lineTo(x(place), y(field.levels[frame * places.length + at] / 4095)));
        Object.assign(context, { strokeStyle, lineWidth: 2.2, lineJoin: "round" }).stroke();
      }
    };
  }

  const paint = await (data.line ? profiles() : maps());
  function draw() {
    paint(data.fields[choice.value], slider.valueAsNumber);
    byId("moment").value = slider.ariaValueText = data.moments[slider.value];
  }

  let timer = null;
  function toggle() {
    clearInterval(timer);
    if (timer === null && slider.value === slider.max) slider.value = 0;
    timer = timer === null ? setInterval(advance, Math.min(400, 9000 / data.times.length)) : null;
    play.textContent = timer === null ? "Play" : "Pause";
    draw();
  }
  function advance() {
    slider.valueAsNumber += 1;
    if (slider.value === slider.max) toggle();
    else draw();
  }

  slider.value = Math.max(0, data.times.findIndex((t) => t >= data.start));
  slider.oninput = choice.oninput = window.onresize = draw;
  play.onclick = toggle;
  draw();
  byId("unsupported").remove();
})();
