import { writeFileSync } from 'node:fs';
import { renderConfigReference } from '../dist/app/config/reference.js';

writeFileSync(new URL('../docs/config-reference.md', import.meta.url), renderConfigReference());
