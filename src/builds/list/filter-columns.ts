import type { BuildFacts } from '../views.ts';
import { normalizeRepo } from './repo-name.ts';

/** The columns of `kiln_builds` that exist only to be filtered on. A text is empty if it is unknown. */
export interface FilterColumns {
  /** The build's repository, as `normalizeRepo` names it. */
  source_repo: string;
  /** This is 1 for a build on CI, and 0 for a developer's. */
  is_ci: 0 | 1;
  client_host: string;
  /** The tool's command, such as `test`. */
  command_name: string;
}

/** Returns the columns that the terms `repo:`, `role:`, `host:` and `command:` compare with. */
export function computeFilterColumns(facts: BuildFacts): FilterColumns {
  return {
    source_repo: normalizeRepo(facts.repo ?? ''),
    is_ci: isCiBuild(facts) ? 1 : 0,
    client_host: facts.host ?? '',
    command_name: facts.command ?? '',
  };
}

/** The metadata `ROLE` decides if it names either role. Otherwise the build's parent and its environment do. */
function isCiBuild({ metadata = [], run, parent, hasCiVariables = false }: BuildFacts): boolean {
  const role = metadata.findLast(([name]) => name === 'ROLE' || name === 'STABLE_ROLE')?.[1] ?? '';
  if (/^ci(?:_runner)?$/i.test(role)) return true;
  if (/^dev(?:eloper)?$/i.test(role)) return false;
  return run !== undefined || Boolean(parent) || hasCiVariables;
}
