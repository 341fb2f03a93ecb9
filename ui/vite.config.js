import { defineConfig } from 'vite';

export default defineConfig({
  logLevel: 'warn',
  build: {
    outDir: '../dist/ui',
    emptyOutDir: true,
    // The page's content security policy forbids data: URLs, so assets are never inlined.
    assetsInlineLimit: 0,
    chunkSizeWarningLimit: 600,
    // These are the first browser versions that support light-dark().
    cssTarget: ['chrome123', 'firefox120', 'safari17.5'],
    license: { fileName: 'licenses.md' },
    // Silence the warnings about "use client" in libraries. The directive has no effect in a browser-only app.
    rolldownOptions: { onLog: (level, log, print) => log.code === 'MODULE_LEVEL_DIRECTIVE' || print(level, log) },
  },
  // This lets the dev server (`npx vite ui`) use the API of a Kiln server on the default HTTP port.
  server: { proxy: { '/api': 'http://localhost:8080' } },
});
