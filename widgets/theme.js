// Gives figures the colours of the notebook's theme. `page` is the document that holds the theme.

const LIGHT = { ink: "#222222", paper: "#ffffff", unobserved: "#d9d9d9" };
const DARK = { ink: "#e4e4e4", paper: "#111111", unobserved: "#444444" };

function isDark(page) {
  const { jpThemeLight, vscodeThemeKind } = page.body.dataset;
  return jpThemeLight === "false" || vscodeThemeKind === "vscode-dark";
}

function applyTheme(figures, page) {
  const [theme, other] = isDark(page) ? [DARK, LIGHT] : [LIGHT, DARK];
  const paint = (model, colour, ...names) =>
    model.setv(Object.fromEntries(names.map((name) => [name, colour])), { sync: false });
  for (const figure of figures) {
    const map = [theme, other].some((one) => figure.background_fill_color === one.unobserved);
    paint(figure, map ? theme.unobserved : theme.paper, "background_fill_color");
    paint(figure, theme.paper, "border_fill_color");
    if (figure.outline_line_color) paint(figure, theme.ink, "outline_line_color");
    paint(figure.title, theme.ink, "text_color");
    for (const part of [...figure.above, ...figure.below, ...figure.left]) {
      const names = Object.keys(part.properties).filter((name) =>
        /^(.*_text|axis_line|major_tick_line|bar_line)_color$/.test(name));
      paint(part, theme.ink, ...names);
    }
    for (const { glyph } of figure.renderers) {
      for (const name of ["line_color", "fill_color"]) {
        if (glyph?.[name]?.value === other.ink) paint(glyph, theme.ink, name);
        else if (glyph?.[name] === other.ink) paint(glyph, theme.ink, name);
      }
    }
  }
  return theme;
}

function watchTheme(page, changed) {
  let dark = isDark(page);
  const observer = new MutationObserver(() => dark !== (dark = isDark(page)) && changed());
  observer.observe(page.body, { attributeFilter: ["data-jp-theme-light", "data-vscode-theme-kind"] });
  return observer;
}

