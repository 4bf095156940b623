// Builds the browser bundle and the type files from the source in static/client.
//
// Usage: node build.js [FOLDER]. The files go into static/, or into FOLDER with the same layout.

import { cp, mkdir, mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { rollup } from "rollup";
import { dts } from "rollup-plugin-dts";
import { minify } from "terser";
import ts from "typescript";

const STATIC = join(import.meta.dirname, "../../static");
const SOURCE = join(STATIC, "client");
const ENTRIES = ["index", "react", "next"];
const NOTICE = "// Built from the source in static/client by `make client`. Do not edit.\n";

const [folder = STATIC] = process.argv.slice(2);
const types = await buildTypes();
const files = { "bff.js": await buildScript(), "bff.d.ts": types.index };
for (const entry of ENTRIES) files[`client/${entry}.d.ts`] = types[entry];
for (const [name, text] of Object.entries(files)) {
  await mkdir(dirname(join(folder, name)), { recursive: true });
  await writeFile(join(folder, name), `${NOTICE}${text.trim()}\n`);
}

/** The minified module that the gateway serves at /api/bff.js. */
async function buildScript() {
  const { code } = await minify(await bundle({ input: join(SOURCE, "index.js") }), {
    module: true,
  });
  return code;
}

/** One type file for each entry point, by name. Throws if the source has a type error. */
async function buildTypes() {
  // TypeScript would prefer the last build's index.d.ts to index.js, so it reads a clean copy.
  const scratch = await mkdtemp(join(tmpdir(), "sign-gateway-"));
  const [copy, declared] = [join(scratch, "source"), join(scratch, "declared")];
  const isBuilt = (path) => ENTRIES.some((entry) => path === join(SOURCE, `${entry}.d.ts`));
  try {
    await cp(SOURCE, copy, { recursive: true, filter: (path) => !isBuilt(path) });
    emitDeclarations(copy, declared);
    await cp(join(SOURCE, "events.d.ts"), join(declared, "events.d.ts"));
    const built = {};
    for (const entry of ENTRIES) built[entry] = await bundleTypes(declared, entry);
    return built;
  } finally {
    await rm(scratch, { recursive: true });
  }
}

function emitDeclarations(source, outDir) {
  const { config } = ts.readConfigFile(join(import.meta.dirname, "tsconfig.json"), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson(
    config.compilerOptions,
    import.meta.dirname,
  );
  const roots = ENTRIES.map((entry) => join(source, `${entry}.js`));
  const program = ts.createProgram(roots, {
    ...options,
    outDir,
    pathsBasePath: import.meta.dirname,
  });
  const problems = [...ts.getPreEmitDiagnostics(program), ...program.emit().diagnostics];
  if (problems.length === 0) return;
  const host = { ...ts.createCompilerHost(options), getCurrentDirectory: () => source };
  throw new Error(`static/client has type errors:\n${ts.formatDiagnostics(problems, host)}`);
}

async function bundleTypes(declared, entry) {
  const input = join(declared, `${entry}.d.ts`);
  // JSDoc can re-export a type only as an alias, which would be declared twice in one file.
  const alias = /export type (\w+)(?:<\w+>)? = import\((".+")\)\.\1\b.*;/g;
  const text = (await readFile(input, "utf8")).replace(alias, "export type { $1 } from $2;");
  await writeFile(input, entry === "index" ? `import "./events.js";\n${text}` : text);
  // The other entry points take the shared types from the main one.
  const mainEntry = {
    name: "main-entry",
    resolveId: (id) => (id.endsWith("/index.js") ? { id: "./index.js", external: true } : null),
  };
  const plugins = [mainEntry, dts()];
  const code = await bundle({ input, external: ["react"], plugins });
  // Without `export {}`, a type file exports all of its names.
  return `${withoutTypeTags(code)}\nexport {};`;
}

/** Removes the JSDoc that TypeScript copies from the source, if it only repeats a type. */
function withoutTypeTags(code) {
  const comment = /^ *\/\*\*[^]*?\*\/\n/gm;
  const bareTag = /^ *\* @(?:template .*|(?:param|returns|type) \{.*\}(?: \[?\w+\]?)?)\n/gm;
  return code.replace(comment, (text) => {
    if (/@typedef|@import|\/\*\* @type/.test(text)) return "";
    const kept = text.replace(bareTag, "").replace(/^ *\*\n( *\*\/)/m, "$1");
    return /\w/.test(kept) ? kept : "";
  });
}

/** Bundles a module, and marks each export where it is declared, not in a list at the end. */
async function bundle(options) {
  const { output } = await (await rollup(options)).generate({ format: "es" });
  const list = /^export (?:type )?\{ (.*) \};\n/gm;
  const names = [...output[0].code.matchAll(list)].flatMap((match) => match[1].split(", "));
  let code = output[0].code.replace(list, "");
  for (const name of names) {
    const declaration = `^(?:declare )?((?:async )?(?:function|class|const|type) ${name}\\b)`;
    const marked = code.replace(new RegExp(declaration, "m"), "export $1");
    if (marked === code) throw new Error(`The export ${name} has no declaration of that name.`);
    code = marked;
  }
  return code.trim() + "\n";
}
