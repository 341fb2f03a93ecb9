import { isMap, isScalar, isSeq, type Node } from 'yaml';
import { quote } from '../errors.ts';
import { DAY, HOUR, MINUTE, parseDuration, SECOND } from '../units.ts';
import { toKebabCase } from './kebab-case.ts';
import { isLikelyTypo, suggestName } from './problems.ts';
import { describeNode, numberType, quantityType, type SchemaType } from './scalars.ts';
import { isYamlNull, type MappingEntry, type YamlSource } from './source.ts';

export interface SchemaField<T> {
  readonly type: SchemaType<Exclude<T, undefined>>;
  readonly doc: string;
  readonly required?: boolean;
  /** Keys that have no effect when this one is given. */
  readonly supersedes?: readonly string[];
  /** As the reference page shows it, and as it is used. */
  readonly fallback?: { readonly text: string; readonly value: T };
}

export function required<T>(type: SchemaType<T>, doc = ''): SchemaField<T> {
  return { type: type as SchemaField<T>['type'], doc, required: true };
}

export function optional<T>(type: SchemaType<T>, doc = ''): SchemaField<T | undefined> {
  return { type: type as SchemaField<T>['type'], doc };
}

export function superseding<T>(supersedes: readonly string[], field: SchemaField<T>): SchemaField<T> {
  return { ...field, supersedes };
}

export function withDefault<T>(
  type: SchemaType<T>,
  value: NoInfer<T>,
  doc = '',
  defaultText = String(value),
): SchemaField<T> {
  return { type: type as SchemaField<T>['type'], doc, fallback: { text: defaultText, value } };
}

/** By key in camel case; a file has them with hyphens or underscores. */
export type SchemaFields = Record<string, SchemaField<unknown>>;
export type FieldValues<F extends SchemaFields> = {
  readonly [Key in keyof F]: F[Key] extends SchemaField<infer T> ? T : never;
};

/** Reports a problem at one of a mapping's keys, or at the mapping. */
export type ReportProblem = (message: string, key?: string, severity?: 'warning' | 'notice') => void;

export interface MappingShape<F extends SchemaFields> {
  readonly fields: F;
  /** Keys that mean nothing in Kiln, each with why. They are accepted with a notice. */
  readonly inert?: Readonly<Record<string, string>>;
  /** Keys for what Kiln cannot do. They are refused, unless they turn that thing off. */
  readonly lacking?: Readonly<Record<string, string>>;
  /** Says whether an unknown key is acceptable after all. */
  readonly acceptsUnknownKey?: (entry: MappingEntry, source: YamlSource) => boolean;
  /** For a format whose other readers pass over an unknown key. */
  readonly unknownKeys?: 'warning';
  /** For what concerns several keys. It runs only if each of them was read without a problem. */
  check?(values: FieldValues<F>, report: ReportProblem): void;
}

export interface MappingType<T> extends SchemaType<T> {
  readonly shape: MappingShape<SchemaFields>;
}

export function mappingType<F extends SchemaFields>(
  shape: MappingShape<F>,
  name = 'a mapping',
): MappingType<FieldValues<F>> {
  const fields = Object.entries(shape.fields);
  const { inert = {}, lacking = {} } = shape;

  function checkUnknownKey(entry: MappingEntry, known: readonly string[], source: YamlSource): void {
    const { name, key, value } = entry;
    if (Object.hasOwn(inert, name)) {
      source.report(key, `${name} has no effect: ${inert[name]}`, 'notice');
    } else if (Object.hasOwn(lacking, name)) {
      if (value && !isOff(source.resolve(value))) source.report(key, `${name} is not supported: Kiln ${lacking[name]}`);
    } else if (isLikelyTypo(name, known) || !shape.acceptsUnknownKey?.(entry, source)) {
      source.report(
        key,
        `unknown key ${quote(name)}; ${suggestName(name, [...known, ...Object.keys(inert)])}`,
        shape.unknownKeys,
      );
    }
  }

  return {
    name,
    shape,
    read(nodeOrAlias, source) {
      const node = source.resolve(nodeOrAlias);
      if (!node) return undefined;
      const isEmpty = isScalar(node) && node.value === '';
      if (!isMap(node) && !isEmpty)
        return source.report(nodeOrAlias, `expected ${name}, not ${isScalar(node) ? 'a single value' : 'a list'}`);
      const errorsBefore = source.errorCount;
      const keys = new Map(fields.map(([key, field]) => [source.normalizeKey(toKebabCase(key)), { key, field }]));
      const entries = isMap(node) ? source.entries(node) : new Map<string, MappingEntry>();
      const values: Record<string, unknown> = {};
      for (const [name, { key, field }] of keys) {
        const value = entries.get(name)?.value;
        const emptyEntry = !value && !field.required && entries.get(name);
        if (emptyEntry) source.report(emptyEntry.key, `${name} has no value, so it counts as left out`, 'notice');
        for (const other of value ? (field.supersedes ?? []).flatMap((other) => entries.get(other) ?? []) : []) {
          source.report(other.key, `${other.name} has no effect beside ${name}; set it there`, 'notice');
        }
        values[key] = value ? field.type.read(value, source) : field.fallback?.value;
        if (!value && field.required)
          source.report(entries.get(name)?.key ?? node, `${name} is required: ${field.type.name}`);
      }
      if (source.errorCount === errorsBefore) {
        shape.check?.(values as FieldValues<F>, (message, key, severity) =>
          source.report(entries.get(key ?? '')?.key ?? node, message, severity),
        );
      }
      for (const entry of entries.values()) if (!keys.has(entry.name)) checkUnknownKey(entry, [...keys.keys()], source);
      return values as FieldValues<F>;
    },
  };
}

/** The same type, whose keys the reference page does not list, since another part of it does. */
export function hideKeysFromReference<T>({ name, read }: SchemaType<T>): SchemaType<T> {
  return { name, read };
}

export interface ListType<T> extends SchemaType<T[]> {
  readonly item: SchemaType<T>;
}

/** With `orOne`, a single value stands for a list of it. */
export function listType<T>(
  item: SchemaType<T>,
  { min = 0, max = Number.POSITIVE_INFINITY, orOne = false } = {},
): ListType<T> {
  const name = `a list (each ${item.name})`;
  return {
    name,
    item,
    read(nodeOrAlias, source) {
      const node = source.resolve(nodeOrAlias);
      if (!node) return undefined;
      if (!isSeq(node) && !(orOne && isScalar(node)))
        return source.report(nodeOrAlias, `expected ${name}, not ${describeNode(node)}`);
      const items = isSeq(node) ? (node.items as Node[]) : [node];
      if (items.length < min) source.report(node, `expected at least ${min} in this list`);
      if (items.length > max) return source.report(node, `expected at most ${max} in this list`);
      return items.map(
        (itemNode) =>
          (isYamlNull(itemNode)
            ? source.report(itemNode, `expected ${item.name}, and this is empty`)
            : item.read(itemNode, source)) as T,
      );
    },
  };
}

/** A mapping whose keys are the user's own, and are kept as written. One with no value is left out, or has `blank`. */
export function dictionaryType<T>(value: SchemaType<T>, emptyValue?: T): SchemaType<[string, T][]> {
  const name = `a mapping (each value ${value.name})`;
  return {
    name,
    read(nodeOrAlias, source) {
      const node = source.resolve(nodeOrAlias);
      if (!isMap(node)) return node && source.report(nodeOrAlias, `expected ${name}, not ${describeNode(node)}`);
      return [...source.entries(node, { verbatim: true }).values()].flatMap((entry): [string, T][] =>
        entry.value || emptyValue !== undefined
          ? [[entry.name, (entry.value ? value.read(entry.value, source) : emptyValue) as T]]
          : [],
      );
    },
  };
}

const durationUnit = withDefault(numberType, 0);
const durationMapping = mappingType({
  fields: {
    weeks: durationUnit,
    days: durationUnit,
    hours: durationUnit,
    minutes: durationUnit,
    seconds: durationUnit,
  },
});
const durationText = quantityType('a duration', parseDuration);

/** Milliseconds, from seconds, from a unit such as `10m`, or from BuildGrid's mapping of weeks down to seconds. */
export function durationType(min = 1): SchemaType<number> {
  return {
    name: 'a duration',
    read(node, source) {
      const units = isMap(source.resolve(node)) ? durationMapping.read(node, source) : undefined;
      const ms = units
        ? Math.round(
            (units.weeks * 7 + units.days) * DAY + units.hours * HOUR + units.minutes * MINUTE + units.seconds * SECOND,
          )
        : durationText.read(node, source);
      return ms !== undefined && ms < min ? source.report(node, 'expected a duration of more than 0') : ms;
    },
  };
}

function isOff(node: Node | undefined): boolean {
  if (isSeq(node) || isMap(node)) return node.items.length === 0 && !node.tag;
  return isScalar(node) && !node.tag && /^(false|no|off|0|)$/i.test(String(node.value));
}
