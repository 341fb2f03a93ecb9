import { resolve } from 'node:path';
import { invalidArgument, KilnError } from '../../../lib/errors.ts';
import { type HostAndPort, parseListenAddress } from '../../../lib/net/hosts.ts';
import { tryOrError } from '../../../lib/results.ts';
import { dictionaryType, type FieldValues, mappingType, optional, withDefault } from '../../../lib/yaml/collections.ts';
import { booleanType, enumType, stringType } from '../../../lib/yaml/scalars.ts';
import type { MonitoringSettings } from '../../monitoring/bus.ts';
import type { MonitoringEndpoint } from '../../monitoring/sinks.ts';

// A record is one metric sample or one log line.
const FIELDS = {
  enabled: withDefault(booleanType, true, 'Whether to push records. The HTTP port serves `/metrics` either way.'),
  endpointType: withDefault(enumType('stdout', 'file', 'socket', 'udp', 'silent'), 'stdout', 'Where records go.'),
  endpointLocation: optional(stringType, 'A path for `file` and `socket`, or HOST:PORT for `udp`.'),
  serializationFormat: withDefault(
    enumType('binary', 'json', 'statsd'),
    'statsd',
    'How records are encoded. `statsd` carries metrics only, and the others carry the log too.',
  ),
  metricPrefix: withDefault(stringType, '', "A prefix for every metric's name."),
  tagFormat: withDefault(
    enumType('none', 'influx-statsd', 'dogstatsd', 'graphite'),
    'influx-statsd',
    'How `statsd` encodes tags.',
  ),
  additionalTags: withDefault(dictionaryType(stringType), [], 'Tags to add to every metric.'),
};

export const monitoringSection = mappingType({
  fields: FIELDS,
  check({ enabled, endpointType: type, endpointLocation: location }, report) {
    if (!enabled || type === 'stdout' || type === 'silent') return;
    if (!location) return report(`endpoint-location is required for ${type}`);
    // A `$` that is left in the text is an unset variable, which has been reported already.
    if (type === 'udp' && !location.includes('$') && !parseUdpAddress(location))
      report('expected HOST:PORT', 'endpoint-location');
  },
});

/** Returns undefined if the server pushes nothing: the section is absent, disabled or `silent`. */
export function toMonitoringSettings(section: FieldValues<typeof FIELDS> | undefined): MonitoringSettings | undefined {
  const endpoint = section?.enabled && toEndpoint(section);
  if (!endpoint) return undefined;
  const prefix = section.metricPrefix.trim().replace(/\.+$/, '');
  return {
    endpoint,
    serialization: section.serializationFormat,
    tagFormat: section.tagFormat,
    prefix: prefix && `${prefix}.`,
    tags: Object.fromEntries(section.additionalTags),
  };
}

function toEndpoint({
  endpointType: type,
  endpointLocation: location = '',
}: FieldValues<typeof FIELDS>): MonitoringEndpoint | undefined {
  if (type === 'file' || type === 'socket') return { type, path: resolve(location) };
  if (type !== 'udp') return type === 'stdout' ? { type } : undefined;
  const address = parseUdpAddress(location);
  if (address) return { type, ...address };
  throw invalidArgument('monitoring.endpoint-location', 'expected HOST:PORT');
}

function parseUdpAddress(text: string): HostAndPort | undefined {
  const address = tryOrError(() => parseListenAddress(text));
  return address instanceof KilnError || !('port' in address) || address.port === 0 ? undefined : address;
}
