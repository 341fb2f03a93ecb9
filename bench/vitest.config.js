import { defineConfig } from 'vitest/config';

/** Runs the soak test, which takes too long for the ordinary suite. */
export default defineConfig({ test: { include: ['bench/soak.ts'], hookTimeout: 300_000 } });
