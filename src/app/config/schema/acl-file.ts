import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { RE2JS } from 're2js';
import { isScalar } from 'yaml';
import { messageOf } from '../../../lib/errors.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import { KiB } from '../../../lib/units.ts';
import { dictionary, list, mapping, optional, required } from '../../../lib/yaml/collections.ts';
import { formatProblem } from '../../../lib/yaml/problems.ts';
import { oneOf, scalar, type Type, text } from '../../../lib/yaml/scalars.ts';
import { Source } from '../../../lib/yaml/source.ts';
import { parseInstanceName } from '../../../protocol/resource-name.ts';
import type { AclRule, AclRules, Matcher } from '../../../transport/auth/acl.ts';

const MAX_PATTERN_LENGTH = 4 * KiB;

/** As Python's `re.match` has it: anchored at the start, and not at the end. */
const pattern = scalar('a regular expression', (given): Matcher => {
  if (given.length > MAX_PATTERN_LENGTH) throw new Error(`a pattern has at most ${MAX_PATTERN_LENGTH} characters`);
  try {
    const compiled = RE2JS.compile(given);
    return (text) => compiled.matcher(text).lookingAt();
  } catch (error) {
    throw new Error(`${messageOf(error)}; patterns are RE2's, with no look-around or back-references`);
  }
});

const rules = list(
  mapping({
    fields: {
      actor: optional(pattern),
      subject: optional(pattern),
      workflow: optional(pattern),
      requests: optional(list(text)),
    },
  }),
);

const allowed: Type<readonly AclRule[]> = {
  name: '"all", or a list of rules',
  read: (node, source) =>
    isScalar(source.resolve(node)) ? oneOf('all').read(node, source) && [{}] : rules.read(node, source),
};

const ACL = dictionary(mapping({ fields: { allow: required(allowed) } }));

/** The path of BuildGrid's ACL file, read as its rules. The file's own problems are reported at that path. */
export const aclFile = scalar(
  'the path of an ACL file',
  (path, { node, source }): { path: string; rules: AclRules } => {
    if (!existsSync(path)) {
      source.report(node, `there is no file ${path}`, 'warning');
      return { path, rules: new Map() };
    }
    const file = new Source(readTextFile(path));
    const instances = file.root ? ACL.read(file.root, file) : undefined;
    for (const problem of file.problems) source.report(node, formatProblem(path, problem), problem.severity);
    if (!instances && file.errors === 0) throw new Error(`${path} is empty, which would deny every call`);
    const entries = (instances ?? []).map(([name, entry]) => [parseInstanceName(name, path), entry?.allow] as const);
    return { path: resolve(path), rules: new Map(entries) };
  },
);
