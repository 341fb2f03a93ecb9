#!/usr/bin/env node
import { runCredentialHelper } from '../dist/app/cli/login/credential-helper.js';

await runCredentialHelper(process.argv.slice(2));
