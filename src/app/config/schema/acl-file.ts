import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { RE2JS } from 're2js';
import { isScalar } from 'yaml';
import { Code, errorMessage, KilnError } from '../../../lib/errors.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import { KiB } from '../../../lib/units.ts';
import { dictionaryType, listType, mappingType, optional, required } from '../../../lib/yaml/collections.ts';
import { formatProblem } from '../../../lib/yaml/problems.ts';
import { enumType, type SchemaType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';
import { YamlSource } from '../../../lib/yaml/source.ts';
import { parseInstanceName } from '../../../protocol/resource-name.ts';
import type { AclRule, AclRules, ClaimMatcher } from '../../../transport/auth/acl.ts';

const MAX_PATTERN_LENGTH = 4 * KiB;

/** A pattern that matches as Python's `re.match` does in BuildGrid: anchored at the start, but not at the end. */
const patternType = scalarType('a regular expression', (expression): ClaimMatcher => {
  if (expression.length > MAX_PATTERN_LENGTH) {
    throw new Error(`a pattern has at most ${MAX_PATTERN_LENGTH} characters; split it into several rules`);
  }
  try {
    const compiled = RE2JS.compile(expression);
    return (text) => compiled.matcher(text).lookingAt();
  } catch (error) {
    throw new Error(`${errorMessage(error)}; patterns use RE2 syntax, with no look-around or back-references`);
  }
});

const rulesType = listType(
  mappingType({
    fields: {
      actor: optional(patternType),
      subject: optional(patternType),
      workflow: optional(patternType),
      requests: optional(listType(stringType)),
    },
  }),
);

/** `all` is read as one rule with no conditions, `[{}]`. For a scalar, `enumType` only checks that it is `all`. */
const allowType: SchemaType<readonly AclRule[]> = {
  name: '"all", or a list of rules',
  read: (node, source) =>
    isScalar(source.resolve(node)) ? enumType('all').read(node, source) && [{}] : rulesType.read(node, source),
};

/** An ACL file maps each instance name to its rules. */
const aclType = dictionaryType(mappingType({ fields: { allow: required(allowType) } }));

/** Parses an ACL file in BuildGrid's format. The rules mean nothing if one of the problems is an error. */
function parseAclFile(path: string): { rules: AclRules; problems: YamlSource['problems'] } {
  const file = new YamlSource(readTextFile(path));
  const instances = file.root ? aclType.read(file.root, file) : undefined;
  if (!instances && file.errorCount === 0) {
    throw new Error(`${path} is empty, which would deny every call; add rules to it, or remove acl-config`);
  }
  const entries = (instances ?? []).map(([name, entry]) => [parseInstanceName(name, path), entry?.allow] as const);
  return { rules: new Map(entries), problems: file.problems };
}

/** Returns the rules of an ACL file. Throws if it has a problem that would keep a server from starting. */
export function readAclFile(path: string): AclRules {
  const { rules, problems } = parseAclFile(path);
  const problem = problems.find(({ severity }) => severity !== 'notice');
  if (problem) throw new KilnError(Code.INVALID_ARGUMENT, formatProblem(path, problem));
  return rules;
}

/** Reads the path of an ACL file, and reports that file's problems at the place in the config that names it. */
export const aclFileType = scalarType('the path of an ACL file', (path, { node, source }): { path: string } => {
  if (!existsSync(path)) {
    source.report(node, `there is no file ${path}`, 'warning');
    return { path };
  }
  for (const problem of parseAclFile(path).problems)
    source.report(node, formatProblem(path, problem), problem.severity);
  return { path: resolve(path) };
});
