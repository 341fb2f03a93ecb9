import { resolve } from 'node:path';
import { invalidArgument, KilnError } from '../../../lib/errors.ts';
import { parseListenAddress, type TcpAddress } from '../../../lib/net/hosts.ts';
import { attempt } from '../../../lib/outcomes.ts';
import { defaulted, dictionary, mapping, optional, type Values } from '../../../lib/yaml/collections.ts';
import { flag, oneOf, text } from '../../../lib/yaml/scalars.ts';
import type { MonitoringSettings } from '../../monitoring/bus.ts';
import type { Endpoint } from '../../monitoring/sinks.ts';

const FIELDS = {
  enabled: defaulted(flag, true, '`/metrics` on the HTTP port is there either way.'),
  endpointType: defaulted(oneOf('stdout', 'file', 'socket', 'udp', 'silent'), 'stdout'),
  endpointLocation: optional(text, 'A path, or HOST:PORT for `udp`.'),
  serializationFormat: defaulted(oneOf('binary', 'json', 'statsd'), 'statsd'),
  metricPrefix: defaulted(text, ''),
  tagFormat: defaulted(oneOf('none', 'influx-statsd', 'dogstatsd', 'graphite'), 'influx-statsd', 'For `statsd`.'),
  additionalTags: defaulted(dictionary(text), [], 'Added to every metric.', ''),
};

export const monitoring = mapping({
  fields: FIELDS,
  check({ enabled, endpointType: type, endpointLocation: location }, complain) {
    if (!enabled || type === 'stdout' || type === 'silent') return;
    if (!location) return complain(`endpoint-location is required for ${type}`);
    // With a `$` left in it, a variable is unset, and that has been said.
    if (type === 'udp' && !location.includes('$') && !udpAddress(location))
      complain('expected HOST:PORT', 'endpoint-location');
  },
});

export function monitoringSettings(written: Values<typeof FIELDS> | undefined): MonitoringSettings | undefined {
  const endpoint = written?.enabled && endpointOf(written);
  if (!endpoint) return undefined;
  const prefix = written.metricPrefix.trim().replace(/\.+$/, '');
  return {
    endpoint,
    serialization: written.serializationFormat,
    tagFormat: written.tagFormat,
    prefix: prefix && `${prefix}.`,
    tags: Object.fromEntries(written.additionalTags),
  };
}

function endpointOf({
  endpointType: type,
  endpointLocation: location = '',
}: Values<typeof FIELDS>): Endpoint | undefined {
  if (type === 'file' || type === 'socket') return { type, path: resolve(location) };
  if (type !== 'udp') return type === 'stdout' ? { type } : undefined;
  const address = udpAddress(location);
  if (address) return { type, ...address };
  throw invalidArgument('monitoring.endpoint-location', 'expected HOST:PORT');
}

function udpAddress(text: string): TcpAddress | undefined {
  const address = attempt(() => parseListenAddress(text));
  return address instanceof KilnError || !('port' in address) || address.port === 0 ? undefined : address;
}
