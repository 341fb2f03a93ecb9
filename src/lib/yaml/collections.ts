import { isMap, isScalar, isSeq, type Node } from 'yaml';
import { quote } from '../errors.ts';
import { DAY, HOUR, MINUTE, parseDuration, SECOND } from '../units.ts';
import { toKebabCase } from './kebab-case.ts';
import { isLikelyTypo, suggestName } from './problems.ts';
import { describeNode, isUnsetVariable, numberType, quantityType, type SchemaType } from './scalars.ts';
import { isYamlNull, type MappingEntry, type YamlSource } from './source.ts';

/* Schema types for mappings and lists, and the builders for a mapping's fields. */

/** One key of a mapping. Build it with `required`, `optional` or `withDefault`. */
export interface SchemaField<T> {
  readonly type: SchemaType<Exclude<T, undefined>>;
  /** The key's description in docs/config-reference.md, which is generated from the schema. It is Markdown. */
  readonly doc: string;
  readonly required?: boolean;
  /** Other keys of the mapping that have no effect when this one is set. Setting both gives a notice. */
  readonly supersedes?: readonly string[];
  /** The default value, and the text that the generated docs show for it. */
  readonly fallback?: { readonly text: string; readonly value: T };
}

export function required<T>(type: SchemaType<T>, doc = ''): SchemaField<T> {
  return { type: type as SchemaField<T>['type'], doc, required: true };
}

export function optional<T>(type: SchemaType<T>, doc = ''): SchemaField<T | undefined> {
  return { type: type as SchemaField<T>['type'], doc };
}

/** Marks `field` as overriding other keys of its mapping, which are named as a file spells them. */
export function superseding<T>(supersedes: readonly string[], field: SchemaField<T>): SchemaField<T> {
  return { ...field, supersedes };
}

/** A key with a default. `defaultText` is how the generated docs show the default, such as `5s` for 5000. */
export function withDefault<T>(
  type: SchemaType<T>,
  value: NoInfer<T>,
  doc = '',
  defaultText = String(value),
): SchemaField<T> {
  return { type: type as SchemaField<T>['type'], doc, fallback: { text: defaultText, value } };
}

/** A mapping's fields, by their keys in camelCase. A file spells the keys with hyphens or underscores. */
export type SchemaFields = Record<string, SchemaField<unknown>>;

/** The object that reading a mapping with these fields produces. */
export type FieldValues<F extends SchemaFields> = {
  readonly [Key in keyof F]: F[Key] extends SchemaField<infer T> ? T : never;
};

/** Reports a problem at one of a mapping's keys, or at the mapping itself. With no severity, it is an error. */
export type ReportProblem = (message: string, key?: string, severity?: 'warning' | 'notice') => void;

/** The keys that a mapping may have, and how to treat all others. */
export interface MappingShape<F extends SchemaFields> {
  readonly fields: F;
  /** Keys that have no effect in Kiln, each with the reason. They are accepted with a notice. */
  readonly ignored?: Readonly<Record<string, string>>;
  /**
   * Keys for features that Kiln does not have. They are errors, unless the value turns the feature off. Each reason
   * completes the sentence "Kiln ...".
   */
  readonly unsupported?: Readonly<Record<string, string>>;
  /** Decides whether to accept an unknown key. A key that looks like a typo of a known one is reported regardless. */
  readonly acceptsUnknownKey?: (entry: MappingEntry, source: YamlSource) => boolean;
  /** Makes an unknown key a warning instead of an error, for a format whose other readers ignore unknown keys. */
  readonly unknownKeys?: 'warning';
  /** Makes a key with no value a warning or an error instead of a notice, where ignoring it could surprise a reader. */
  readonly emptyKeys?: 'warning' | 'error';
  /** Checks rules that involve several keys. It runs only if every field was read without an error. */
  check?(values: FieldValues<F>, report: ReportProblem): void;
}

export interface MappingType<T> extends SchemaType<T> {
  readonly shape: MappingShape<SchemaFields>;
}

/** A mapping with a fixed set of keys. An empty scalar, such as a tag with nothing after it, is an empty mapping. */
export function mappingType<F extends SchemaFields>(
  shape: MappingShape<F>,
  name = 'a mapping',
): MappingType<FieldValues<F>> {
  const fields = Object.entries(shape.fields);
  const { ignored = {}, unsupported = {} } = shape;

  function checkUnknownKey(entry: MappingEntry, known: readonly string[], source: YamlSource): void {
    const { name, key, value } = entry;
    if (Object.hasOwn(ignored, name)) {
      source.report(key, `${name} has no effect: ${ignored[name]}`, 'notice');
    } else if (Object.hasOwn(unsupported, name)) {
      const isEnabled = value && !isDisabled(source.resolve(value));
      if (isEnabled) source.report(key, `${name} is not supported: Kiln ${unsupported[name]}`);
    } else if (isLikelyTypo(name, known) || !shape.acceptsUnknownKey?.(entry, source)) {
      const suggestion = suggestName(name, [...known, ...Object.keys(ignored)]);
      source.report(key, `unknown key ${quote(name)}; ${suggestion}`, shape.unknownKeys);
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
        // `source.report` records the problem and returns undefined, which is what a failed read returns.
        return source.report(nodeOrAlias, `expected ${name}, not ${isScalar(node) ? 'a single value' : 'a list'}`);
      const errorsBefore = source.errorCount;
      const keys = new Map(fields.map(([key, field]) => [source.normalizeKey(toKebabCase(key)), { key, field }]));
      const entries = isMap(node) ? source.entries(node) : new Map<string, MappingEntry>();
      const values: Record<string, unknown> = {};
      for (const [name, { key, field }] of keys) {
        const entry = entries.get(name);
        if (entry?.value && !isUnsetVariable(entry.value, source)) {
          for (const superseded of (field.supersedes ?? []).flatMap((other) => entries.get(other) ?? [])) {
            source.report(superseded.key, `${superseded.name} has no effect beside ${name}; set it there`, 'notice');
          }
          values[key] = field.type.read(entry.value, source);
        } else {
          values[key] = field.fallback?.value;
          if (field.required) source.report(entry?.key ?? node, `${name} is required: ${field.type.name}`);
          // An unset `${NAME:-}` is meant to leave its key out, which is reported only where that is dangerous.
          else if (entry && shape.emptyKeys === 'error')
            source.report(entry.key, `${name} has no value; give it one, or remove it`);
          else if (entry && !entry.value)
            source.report(entry.key, `${name} has no value, so it is ignored`, shape.emptyKeys ?? 'notice');
        }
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

/** Returns the same type without its shape, so that the generated docs do not repeat keys that they list elsewhere. */
export function hideKeysFromReference<T>({ name, read }: SchemaType<T>): SchemaType<T> {
  return { name, read };
}

export interface ListType<T> extends SchemaType<T[]> {
  readonly item: SchemaType<T>;
}

/** A list of `min` to `max` items. With `orOne`, a single scalar is accepted as a list of one. */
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
      if (items.length < min) source.report(node, `this list is too short: expected at least ${min}`);
      if (items.length > max) return source.report(node, `this list is too long: expected at most ${max}`);
      return items.map(
        (itemNode) =>
          (isYamlNull(itemNode)
            ? source.report(itemNode, `expected ${item.name}, but this item is empty`)
            : item.read(itemNode, source)) as T,
      );
    },
  };
}

/**
 * A mapping whose keys the user chooses, read as `[key, value]` pairs with the keys exactly as written. A key with no
 * value gets `emptyValue`, or is left out if there is none.
 */
export function dictionaryType<T>(value: SchemaType<T>, emptyValue?: T): SchemaType<[string, T][]> {
  const name = `a mapping (each value ${value.name})`;
  return {
    name,
    read(nodeOrAlias, source) {
      const node = source.resolve(nodeOrAlias);
      if (!isMap(node)) return node && source.report(nodeOrAlias, `expected ${name}, not ${describeNode(node)}`);
      return [...source.entries(node, { verbatim: true }).values()].flatMap((entry): [string, T][] => {
        if (entry.value) return [[entry.name, value.read(entry.value, source) as T]];
        return emptyValue === undefined ? [] : [[entry.name, emptyValue]];
      });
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

/**
 * A duration, read as milliseconds. A file gives a number of seconds, a number with a unit such as `10m`, or
 * BuildGrid's mapping of `weeks`, `days`, `hours`, `minutes` and `seconds`. Pass 0 as `min` to allow zero.
 */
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

/** Whether a value turns its feature off: it is false, zero or empty. */
function isDisabled(node: Node | undefined): boolean {
  if (isSeq(node) || isMap(node)) return node.items.length === 0 && !node.tag;
  return isScalar(node) && !node.tag && /^(false|no|off|0|)$/i.test(String(node.value));
}
