import { expect, test } from 'vitest';
import { expandScopeTemplate, parseScope, parseScopeTemplate } from '../../src/protocol/scope.ts';

test.each(['', '/a', 'a/', 'a//b', 'a b', 'a\n', 'é', 'a%2f', 'a%', '{a}', 'a'.repeat(257)])('%j is no scope', (name) =>
  expect(() => parseScope(name)).toThrow('scope'),
);

test.each([
  ['{name}', 'fixed part'],
  ['pr/{repository}-{number}', 'separate its placeholders'],
  ['pr/{number', 'use letters'],
  ['pr//{number}', 'use letters'],
])('the template %s is refused', (template, problem) => expect(() => parseScopeTemplate(template)).toThrow(problem));

test('different values never give one scope', () => {
  const template = parseScopeTemplate('pr/{a}/{b}');
  expect(expandScopeTemplate(template, { a: 'acme/app', b: 12 })).toBe('pr/acme%2Fapp/12');
  const values = ['x', 'X', 'x/x', 'x%2Fx', '/', '%', '%25', ' x', '{b}', '$&', '\u00e9', 'e\u0301', '\ufffd', '😀'];
  const scopes = values.flatMap((a) => values.map((b) => expandScopeTemplate(template, { a, b })));
  expect(new Set(scopes).size).toBe(values.length ** 2);
});

test.each([undefined, null, '', '\ud800', ['a'], true, 1.5, 'x'.repeat(300)])('the value %j gives no scope', (name) =>
  expect(() => expandScopeTemplate(parseScopeTemplate('user/{name}'), { name })).toThrow('scope'),
);
