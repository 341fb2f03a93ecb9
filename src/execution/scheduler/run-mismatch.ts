import { quote } from '../../lib/errors.ts';
import {
  ACCEPTS_UNTRUSTED_RUNS,
  HAS_CONTAINERS,
  HAS_VIRTUAL_MACHINES,
  ISOLATES_SECRETS,
  type PlatformProperty,
  RUNNER_PROPERTY,
} from '../../protocol/platform.ts';

/* Says why no runner takes a CI run, in terms of the flags of `kiln runner` and not of the properties that they set. */

/** Completes "no runner …" for each property that a runner's flags imply. */
const ABILITIES = new Map([
  [HAS_VIRTUAL_MACHINES[0], 'has VMs, which this run asks for'],
  [HAS_CONTAINERS[0], 'has containers or VMs, which a run with an image or from a fork needs'],
  [ACCEPTS_UNTRUSTED_RUNS[0], 'accepts untrusted runs, whose caller may not write results'],
  [ISOLATES_SECRETS[0], "keeps a workflow's secrets from untrusted runs"],
]);
/** A runner offers these by itself, so the remedy is another machine and not a flag. */
const HOST_PROPERTY = /^(osfamily|arch|isa)$/i;
const ISOLATING_FLAGS = '--workspaces snapshotted or vm';

interface RunMismatch {
  readonly required: readonly PlatformProperty[];
  /** The required properties that no runner offers. It is empty if only their combination is not offered. */
  readonly unoffered: readonly PlatformProperty[];
  readonly hasRunners: boolean;
  readonly format: (property: PlatformProperty) => string;
}

export function describeRunMismatch(mismatch: RunMismatch): string {
  return `${describeCause(mismatch)} (${suggestRunner(mismatch)})`;
}

function describeCause({ required, unoffered, hasRunners, format }: RunMismatch): string {
  if (!hasRunners) return 'no runner is connected';
  const causes = (unoffered.length > 0 ? unoffered : required).filter(([name]) => name !== RUNNER_PROPERTY[0]);
  // A runner that isolates its runs also accepts untrusted runs and keeps secrets.
  const isImplied = (name: string): boolean =>
    [ACCEPTS_UNTRUSTED_RUNS[0], ISOLATES_SECRETS[0]].includes(name) && includes(causes, HAS_CONTAINERS);
  const clauses = causes
    .filter(([name]) => !isImplied(name))
    .map((property) => ABILITIES.get(property[0]) ?? `offers ${quote(format(property))}`);
  return unoffered.length > 0
    ? `no runner ${clauses.join(', and none ')}`
    : `no single runner ${clauses.join(', and also ')}`;
}

/** Describes a runner that has all that the run requires, since one that had only what is missing might not fit. */
function suggestRunner({ required, format }: RunMismatch): string {
  const own = required.filter(([name]) => name !== RUNNER_PROPERTY[0] && !ABILITIES.has(name));
  const host = own.filter(([name]) => HOST_PROPERTY.test(name));
  const flags = own
    .filter((property) => !host.includes(property))
    .map((property) => ` --platform ${quote(format(property))}`);
  const where = host.length > 0 ? ` on a machine with ${host.map(format).join(' and ')},` : '';
  const start = `start one${where} with kiln runner${flags.join('')}`;
  if (includes(required, HAS_VIRTUAL_MACHINES)) return `${start} --workspaces vm`;
  if (includes(required, HAS_CONTAINERS)) return `${start} ${ISOLATING_FLAGS}`;
  if (includes(required, ACCEPTS_UNTRUSTED_RUNS))
    return `${start} --allow-untrusted, which has no sandbox, or with ${ISOLATING_FLAGS}`;
  return includes(required, ISOLATES_SECRETS) ? `${start}, without --allow-untrusted` : start;
}

function includes(properties: readonly PlatformProperty[], [wanted]: PlatformProperty): boolean {
  return properties.some(([name]) => name === wanted);
}
