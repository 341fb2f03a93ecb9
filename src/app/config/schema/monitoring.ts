import { resolve } from 'node:path';
import { invalidArgument, KilnError } from '../../../lib/errors.ts';
import { parseListenAddress, type TcpAddress } from '../../../lib/net/hosts.ts';
import { tryOrError } from '../../../lib/results.ts';
import { dictionaryType, type FieldValues, mappingType, optional, withDefault } from '../../../lib/yaml/collections.ts';
import { booleanType, enumType, stringType } from '../../../lib/yaml/scalars.ts';
import type { MonitoringSettings } from '../../monitoring/bus.ts';
import type { MonitoringEndpoint } from '../../monitoring/sinks.ts';

const FIELDS = {
  enabled: withDefault(booleanType, true, '`/metrics` on the HTTP port is there either way.'),
  endpointType: withDefault(enumType('stdout', 'file', 'socket', 'udp', 'silent'), 'stdout'),
  endpointLocation: optional(stringType, 'A path, or HOST:PORT for `udp`.'),
  serializationFormat: withDefault(enumType('binary', 'json', 'statsd'), 'statsd'),
  metricPrefix: withDefault(stringType, ''),
  tagFormat: withDefault(enumType('none', 'influx-statsd', 'dogstatsd', 'graphite'), 'influx-statsd', 'For `statsd`.'),
  additionalTags: withDefault(dictionaryType(stringType), [], 'Added to every metric.', ''),
};

export const monitoringSection = mappingType({
  fields: FIELDS,
  check({ enabled, endpointType: type, endpointLocation: location }, report) {
    if (!enabled || type === 'stdout' || type === 'silent') return;
    if (!location) return report(`endpoint-location is required for ${type}`);
    // With a `$` left in it, a variable is unset, and that has been said.
    if (type === 'udp' && !location.includes('$') && !parseUdpAddress(location))
      report('expected HOST:PORT', 'endpoint-location');
  },
});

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

function parseUdpAddress(text: string): TcpAddress | undefined {
  const address = tryOrError(() => parseListenAddress(text));
  return address instanceof KilnError || !('port' in address) || address.port === 0 ? undefined : address;
}
