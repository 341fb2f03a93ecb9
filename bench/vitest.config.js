import { defineConfig } from 'vitest/config';

/** For the soak, which is made of the fault run's parts. */
export default defineConfig({ test: { include: ['bench/soak.ts'], hookTimeout: 300_000 } });
