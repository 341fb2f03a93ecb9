import { invalidArgument, type KilnError, quote } from '../../lib/errors.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';

/*
 * Parses the filter of ListOperations. The language is BuildGrid's:
 *
 *   filter := term ('&' term)*
 *   term   := FIELD OPERATOR VALUE | 'sort_order' '=' FIELD ['(asc)' | '(desc)']
 *
 * A value extends to the next `&`. A value that is empty or contains a `&` is written as a JSON string.
 */

const FIELD_TYPES = {
  name: 'text',
  stage: 'stage',
  queued_time: 'time',
  start_time: 'time',
  completed_time: 'time',
  tool_name: 'text',
  tool_version: 'text',
  invocation_id: 'text',
  correlated_invocations_id: 'text',
  action_digest: 'text',
  action_mnemonic: 'text',
  target_id: 'text',
  caller: 'text',
  worker: 'text',
} as const;

export type FilterField = keyof typeof FIELD_TYPES;
export type FilterOperator = '=' | '!=' | '<' | '<=' | '>' | '>=';

export interface FilterCondition {
  readonly field: FilterField;
  readonly operator: FilterOperator;
  /** A stage is given as its enum number, and a time as milliseconds since the Unix epoch. */
  readonly value: string | number;
}

export interface FilterSortKey {
  readonly field: FilterField;
  readonly descending: boolean;
}

/**
 * A parsed filter. Its JSON is hashed into page tokens, so renaming a field invalidates the tokens that clients hold.
 */
export interface OperationFilter {
  readonly conditions: readonly FilterCondition[];
  /** The sort keys, most significant first. There is at least one, and no field appears twice. */
  readonly order: readonly FilterSortKey[];
}

const DEFAULT_FILTER = 'stage != COMPLETED';
const DEFAULT_ORDER: FilterSortKey[] = [{ field: 'queued_time', descending: false }];
/** The names of the stages. A TypeScript enum also has its numbers as keys, and those are left out. */
const STAGES = Object.keys(Stage).filter((name) => Number.isNaN(Number(name)));

/**
 * Captures a term's field, its operator, its value (a JSON string or bare text) and the `&` after it, if any, as in
 * `stage != COMPLETED &`. Each part can match in only one way, so the pattern cannot backtrack badly and takes linear
 * time.
 */
const TERM_PATTERN = /\s*(\w+)\s*(!=|<=|>=|=|<|>)\s*("(?:[^"\\]|\\.)*"\s*|[^&\s"][^&]*)(&|$)/y;
/**
 * Captures an ISO 8601 date and then, where present, `HH:MM`, the seconds, their fraction and the zone. It matches
 * `2024-05-01` and `2024-05-01T12:30:15.5+02:00`.
 */
const TIME_PATTERN = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(\.\d+)?)?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;

/** Parses a filter, or throws INVALID_ARGUMENT. An empty filter selects the unfinished operations, oldest first. */
export function parseFilter(text: string): OperationFilter {
  const conditions: FilterCondition[] = [];
  const order: FilterSortKey[] = [];
  for (const [name, operator, value] of parseTerms(text.trim() || DEFAULT_FILTER)) {
    if (name === 'sort_order') {
      const key = parseSortKey(operator, value);
      if (!order.some(({ field }) => field === key.field)) order.push(key);
    } else {
      const field = parseField(name);
      conditions.push({ field, operator, value: parseValue(field, value) });
    }
  }
  return { conditions, order: order.length > 0 ? order : DEFAULT_ORDER };
}

/** Whether `value` has the field's type, so that the database can compare the two. */
export function isValidFieldValue(field: FilterField, value: unknown): boolean {
  switch (FIELD_TYPES[field]) {
    case 'text':
      return typeof value === 'string' && !value.includes('\0');
    case 'stage':
      return typeof value === 'number' && value in Stage;
    case 'time':
      return Number.isSafeInteger(value);
  }
}

function* parseTerms(text: string): Generator<[name: string, operator: FilterOperator, value: string]> {
  for (let position = 0, more = true; more; ) {
    TERM_PATTERN.lastIndex = position;
    const [term, name = '', operator, value = '', separator] = TERM_PATTERN.exec(text) ?? [];
    if (!term)
      throw filterError(`expected FIELD OPERATOR VALUE, with one of = != < <= > >=, at ${quote(text.slice(position))}`);
    position += term.length;
    more = separator === '&';
    yield [name, operator as FilterOperator, unquote(value.trimEnd())];
  }
}

function unquote(value: string): string {
  // A mistyped operator such as `==` or `<>` leaves its second character at the start of the value.
  if (/^[=<>!]/.test(value)) throw filterError(`${quote(value)} follows an operator; the operators are = != < <= > >=`);
  try {
    return value.startsWith('"') ? JSON.parse(value) : value;
  } catch {
    throw filterError(`${quote(value)} is not a valid JSON string`);
  }
}

function parseField(name: string): FilterField {
  if (Object.hasOwn(FIELD_TYPES, name)) return name as FilterField;
  throw filterError(`${quote(name)} is not one of the fields ${Object.keys(FIELD_TYPES).join(', ')}`);
}

function parseSortKey(operator: FilterOperator, value: string): FilterSortKey {
  if (operator !== '=') throw filterError(`sort_order takes =, not ${operator}`);
  const [, name = value, direction] = /^(\w+)\s*\((asc|desc)\)$/i.exec(value) ?? [];
  return { field: parseField(name), descending: direction?.toLowerCase() === 'desc' };
}

function parseValue(field: FilterField, value: string): string | number {
  switch (FIELD_TYPES[field]) {
    case 'text':
      if (value.includes('\0')) throw filterError(`the value of ${field} has a NUL character`);
      return value;
    case 'stage':
      if (!STAGES.includes(value.toUpperCase()))
        throw filterError(`${quote(value)} is not one of ${STAGES.join(', ')}`);
      return Stage[value.toUpperCase() as keyof typeof Stage];
    case 'time':
      return parseTime(value);
  }
}

/** Parses an ISO 8601 time. A time with no zone is taken as UTC, whatever the server's own zone is. */
function parseTime(value: string): number {
  const [, day, minute = '00:00', second = '00', fraction = '', zone = 'Z'] = TIME_PATTERN.exec(value) ?? [];
  // Date.parse needs the zone as Z or ±HH:MM, while ISO 8601 also allows ±HH and ±HHMM.
  const zoneMinutes = zone.length > 3 ? zone.slice(-2) : '00';
  const offset = zone.length === 1 ? 'Z' : `${zone.slice(0, 3)}:${zoneMinutes}`;
  const ms = Date.parse(`${day}T${minute}:${second}${fraction}${offset}`);
  // Date.parse rolls 30 February over into March, so check that the day survives a round trip.
  if (Number.isNaN(ms) || !new Date(`${day}T00:00Z`).toISOString().startsWith(`${day}T`)) {
    throw filterError(`${quote(value)} is not an ISO 8601 time such as 2026-07-30T14:30:00`);
  }
  return ms;
}

function filterError(problem: string): KilnError {
  return invalidArgument('filter', problem);
}
