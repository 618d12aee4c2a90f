import { createRequire } from "node:module";

// scripts/install-tools keeps the npm packages outside the source tree.
const require = createRequire(new URL(".tools/node/", import.meta.url));
const globals = require("globals");
const typescript = require("typescript-eslint");
const { defineConfig } = require("eslint/config");

export default defineConfig(
  require("@eslint/js").configs.recommended,
  { files: ["**/*.ts", "**/*.mts"], extends: [typescript.configs.strict] },
  { files: ["src/**"], languageOptions: { globals: globals.browser } },
  { ignores: ["src/**"], languageOptions: { globals: globals.nodeBuiltin } },
);
