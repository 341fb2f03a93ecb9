import { writeFileSync } from 'node:fs';
import { referencePage } from '../dist/app/config/reference.js';

writeFileSync(new URL('../docs/config-reference.md', import.meta.url), referencePage());
