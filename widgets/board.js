// Shows the kernel's Bokeh document, applies its patches, and reports taps and zooms.

// BokehJS comes from the kernel, so no internet is needed. It is kept apart from any
// `window.Bokeh` that other cells have loaded, which may be another version.
function library(model, host) {
  const loaded = (globalThis.d3poBokeh ??= {});
  return (loaded[model.get("version")] ??= host.getModel(model.get("library")).then((holder) => {
    const root = {};
    new Function(holder.get("source")).call(root);
    return root.Bokeh;
  }));
}

function fit(figures, width) {
  for (const figure of figures) {
    const { span, height, aspect } = figure.tags[0];
    const twelfths = width >= 660 ? span : span <= 4 && width >= 440 ? 6 : 12;
    const borders = figure.min_border_left + figure.min_border_right;
    const room = Math.floor((width * twelfths) / 12) - borders - 1;
    // A map never grows taller than a laptop's screen can show.
    const frame_width = height ? room : Math.min(room, Math.floor(440 / aspect));
    const frame_height = height ?? Math.round(frame_width * aspect);
    figure.setv({ frame_width, frame_height }, { sync: false });
    figure.holder.style.width = `${(100 * twelfths) / 12}%`;
  }
}

async function render({ model, el, host }) {
  const Bokeh = await library(model, host);
  const { Document } = Bokeh.require("document");
  const { add_document_standalone } = Bokeh.require("embed/standalone");
  el.classList.add("d3po-board");
  let shown = null;
  let revision = -1;
  let asked = false;
  let queue = Promise.resolve();
  const inTurn = (step) => (queue = queue.then(step).catch((error) => console.error(error)));
  // Figures are drawn once the page has given them a width, or they would be drawn twice.
  let width = 0;
  let onWidth = null;
  const placed = new Promise((resolve) => (onWidth = resolve));

  function discard() {
    for (const view of [...(shown?.views_manager?.roots ?? [])]) view.remove();
    el.replaceChildren();
    shown = null;
  }

  let zoomed = {};
  let timer = null;
  function report(figure, event) {
    const { axes, height } = figure.tags[0];
    if (event.event_name === "tap") {
      model.send({ kind: "tap", axes, x: event.x, y: event.y });
      return;
    }
    zoomed[axes[0]] = figure.x_range;
    if (!height) zoomed[axes[1]] = figure.y_range;
    clearTimeout(timer);
    timer = setTimeout(() => {
      const entries = Object.entries(zoomed).map(([name, { start, end }]) => [name, [start, end]]);
      zoomed = {};
      model.send({ kind: "zoom", windows: Object.fromEntries(entries) });
    }, 80);
  }

  async function show(snapshot) {
    if (snapshot.revision <= revision) return;
    await placed;
    el.style.minHeight = `${el.clientHeight}px`;
    discard();
    revision = snapshot.revision;
    shown = Document.from_json(JSON.parse(snapshot.document));
    shown.report = report;
    const figures = shown.roots();
    for (const figure of figures) figure.holder = el.appendChild(document.createElement("div"));
    fit(figures, width);
    await add_document_standalone(shown, el, figures.map((figure) => figure.holder));
    el.style.minHeight = "";
    el.figures = figures;
  }

  function catchUp() {
    if (!asked) model.send({ kind: "behind", revision });
    asked = true;
  }

  function receive(message, buffers) {
    inTurn(async () => {
      if (message.kind !== "patch") {
        asked = false;
        if (message.kind === "snapshot") await show(message);
      } else if (message.revision === revision + 1) {
        const bytes = buffers.map((b) => b.buffer.slice(b.byteOffset, b.byteOffset + b.byteLength));
        const named = new Map(message.buffers.map((id, i) => [id, bytes[i]]));
        shown.apply_json_patch(JSON.parse(message.patch), named);
        revision = message.revision;
      } else if (message.revision > revision) {
        catchUp();
      }
    });
  }

  const refresh = () => inTurn(() => show(model.get("snapshot")));
  model.on("msg:custom", receive);
  model.on("change:snapshot", refresh);
  // The snapshot draws at once, even while the kernel is busy; after a reload it may be old.
  refresh();
  inTurn(catchUp);

  const observer = new ResizeObserver(() =>
    requestAnimationFrame(() => {
      if (!el.clientWidth || el.clientWidth === width) return;
      width = el.clientWidth;
      onWidth();
      if (shown) fit(shown.roots(), width);
    }));
  observer.observe(el);
  return () => {
    observer.disconnect();
    clearTimeout(timer);
    model.off("msg:custom", receive);
    model.off("change:snapshot", refresh);
    inTurn(discard);
  };
}

export default { render };
