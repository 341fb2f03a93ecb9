import type { Command } from 'commander';
import { findConfigFile } from '../config/paths.ts';
import { print } from './output.ts';

export function addServerLintCommand(server: Command): void {
  server
    .command('lint')
    .description('check a config file, without opening any store or socket')
    .argument('<config>', 'a Kiln or BuildGrid YAML config file')
    .option('--json', 'print the problems as JSON')
    .action(run);
}

async function run(given: string, { json }: { json?: boolean }): Promise<void> {
  const { readConfigFile } = await import('../config/config-file.ts');
  const { formatProblem } = await import('../../lib/yaml/problems.ts');
  const path = findConfigFile(given);
  // `file` is undefined if any of the problems is an error.
  const { file, problems } = readConfigFile(path);
  const hasWarnings = problems.some(({ severity }) => severity === 'warning');
  const summary = `${path} is valid${hasWarnings ? ', but a server will not start until the warnings are fixed' : ''}.`;
  if (json) print(JSON.stringify({ file: path, valid: file !== undefined, problems }));
  else print([...problems.map((problem) => formatProblem(path, problem)), ...(file ? [summary] : [])].join('\n'));
  if (!file) process.exitCode = 1;
}
