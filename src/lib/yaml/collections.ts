import { isMap, isScalar, isSeq, type Node } from 'yaml';
import { quote } from '../errors.ts';
import { DAY, HOUR, MINUTE, parseDuration, SECOND } from '../units.ts';
import { keyName } from './key-name.ts';
import { isSlipFor, suggest } from './problems.ts';
import { describe, number, quantity, type Type } from './scalars.ts';
import { type Entry, isNull, type Source } from './source.ts';

export interface Field<T> {
  readonly type: Type<Exclude<T, undefined>>;
  readonly doc: string;
  readonly required?: boolean;
  /** Keys that have no effect when this one is given. */
  readonly displaces?: readonly string[];
  /** As the reference page shows it, and as it is used. */
  readonly initial?: { readonly shown: string; readonly value: T };
}

export function required<T>(type: Type<T>, doc = ''): Field<T> {
  return { type: type as Field<T>['type'], doc, required: true };
}

export function optional<T>(type: Type<T>, doc = ''): Field<T | undefined> {
  return { type: type as Field<T>['type'], doc };
}

export function inPlaceOf<T>(displaces: readonly string[], field: Field<T>): Field<T> {
  return { ...field, displaces };
}

export function defaulted<T>(type: Type<T>, value: NoInfer<T>, doc = '', shown = String(value)): Field<T> {
  return { type: type as Field<T>['type'], doc, initial: { shown, value } };
}

/** By key in camel case; a file has them with hyphens or underscores. */
export type Fields = Record<string, Field<unknown>>;
export type Values<F extends Fields> = { readonly [Key in keyof F]: F[Key] extends Field<infer T> ? T : never };

/** Reports a problem at one of a mapping's keys, or at the mapping. */
export type Complain = (message: string, key?: string, severity?: 'warning' | 'notice') => void;

export interface Shape<F extends Fields> {
  readonly fields: F;
  /** Keys that mean nothing in Kiln, each with why. They are accepted with a notice. */
  readonly inert?: Readonly<Record<string, string>>;
  /** Keys for what Kiln cannot do. They are refused, unless they turn that thing off. */
  readonly lacking?: Readonly<Record<string, string>>;
  /** Says whether an unknown key is acceptable after all. */
  readonly tolerate?: (entry: Entry, source: Source) => boolean;
  /** For a format whose other readers pass over an unknown key. */
  readonly unknownKeys?: 'warning';
  /** For what concerns several keys. It runs only if each of them was read without a problem. */
  check?(values: Values<F>, complain: Complain): void;
}

export interface MappingType<T> extends Type<T> {
  readonly shape: Shape<Fields>;
}

export function mapping<F extends Fields>(shape: Shape<F>, name = 'a mapping'): MappingType<Values<F>> {
  const fields = Object.entries(shape.fields);
  const { inert = {}, lacking = {} } = shape;

  function readUnknown(entry: Entry, known: readonly string[], source: Source): void {
    const { name, key, value } = entry;
    if (Object.hasOwn(inert, name)) {
      source.report(key, `${name} has no effect: ${inert[name]}`, 'notice');
    } else if (Object.hasOwn(lacking, name)) {
      if (value && !isOff(source.resolve(value))) source.report(key, `${name} is not supported: Kiln ${lacking[name]}`);
    } else if (isSlipFor(name, known) || !shape.tolerate?.(entry, source)) {
      source.report(
        key,
        `unknown key ${quote(name)}; ${suggest(name, [...known, ...Object.keys(inert)])}`,
        shape.unknownKeys,
      );
    }
  }

  return {
    name,
    shape,
    read(given, source) {
      const node = source.resolve(given);
      if (!node) return undefined;
      const isEmpty = isScalar(node) && node.value === '';
      if (!isMap(node) && !isEmpty)
        return source.report(given, `expected ${name}, not ${isScalar(node) ? 'a single value' : 'a list'}`);
      const errors = source.errors;
      const keys = new Map(fields.map(([key, field]) => [source.spell(keyName(key)), { key, field }]));
      const entries = isMap(node) ? source.entries(node) : new Map<string, Entry>();
      const values: Record<string, unknown> = {};
      for (const [name, { key, field }] of keys) {
        const value = entries.get(name)?.value;
        const blank = !value && !field.required && entries.get(name);
        if (blank) source.report(blank.key, `${name} has no value, so it counts as left out`, 'notice');
        for (const other of value ? (field.displaces ?? []).flatMap((other) => entries.get(other) ?? []) : []) {
          source.report(other.key, `${other.name} has no effect beside ${name}; set it there`, 'notice');
        }
        values[key] = value ? field.type.read(value, source) : field.initial?.value;
        if (!value && field.required)
          source.report(entries.get(name)?.key ?? node, `${name} is required: ${field.type.name}`);
      }
      if (source.errors === errors) {
        shape.check?.(values as Values<F>, (message, key, severity) =>
          source.report(entries.get(key ?? '')?.key ?? node, message, severity),
        );
      }
      for (const entry of entries.values()) if (!keys.has(entry.name)) readUnknown(entry, [...keys.keys()], source);
      return values as Values<F>;
    },
  };
}

/** The same type, whose keys the reference page does not list, since another part of it does. */
export function unlisted<T>({ name, read }: Type<T>): Type<T> {
  return { name, read };
}

export interface ListType<T> extends Type<T[]> {
  readonly item: Type<T>;
}

/** With `orOne`, a single value stands for a list of it. */
export function list<T>(item: Type<T>, { min = 0, max = Number.POSITIVE_INFINITY, orOne = false } = {}): ListType<T> {
  const name = `a list (each ${item.name})`;
  return {
    name,
    item,
    read(given, source) {
      const node = source.resolve(given);
      if (!node) return undefined;
      if (!isSeq(node) && !(orOne && isScalar(node)))
        return source.report(given, `expected ${name}, not ${describe(node)}`);
      const items = isSeq(node) ? (node.items as Node[]) : [node];
      if (items.length < min) source.report(node, `expected at least ${min} in this list`);
      if (items.length > max) return source.report(node, `expected at most ${max} in this list`);
      return items.map(
        (each) =>
          (isNull(each)
            ? source.report(each, `expected ${item.name}, and this is empty`)
            : item.read(each, source)) as T,
      );
    },
  };
}

/** A mapping whose keys are the user's own, and are kept as written. One with no value is left out, or has `blank`. */
export function dictionary<T>(value: Type<T>, blank?: T): Type<[string, T][]> {
  const name = `a mapping (each value ${value.name})`;
  return {
    name,
    read(given, source) {
      const node = source.resolve(given);
      if (!isMap(node)) return node && source.report(given, `expected ${name}, not ${describe(node)}`);
      return [...source.entries(node, { verbatim: true }).values()].flatMap((entry): [string, T][] =>
        entry.value || blank !== undefined
          ? [[entry.name, (entry.value ? value.read(entry.value, source) : blank) as T]]
          : [],
      );
    },
  };
}

const part = defaulted(number, 0);
const durationParts = mapping({ fields: { weeks: part, days: part, hours: part, minutes: part, seconds: part } });
const durationText = quantity('a duration', parseDuration);

/** Milliseconds, from seconds, from a unit such as `10m`, or from BuildGrid's mapping of weeks down to seconds. */
export function duration(min = 1): Type<number> {
  return {
    name: 'a duration',
    read(node, source) {
      const parts = isMap(source.resolve(node)) ? durationParts.read(node, source) : undefined;
      const ms = parts
        ? Math.round(
            (parts.weeks * 7 + parts.days) * DAY + parts.hours * HOUR + parts.minutes * MINUTE + parts.seconds * SECOND,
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
