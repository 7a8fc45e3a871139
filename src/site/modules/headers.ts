import { type HeaderList, isToken } from '../../http/headers.ts';
import { type Regex, substitute } from '../../pattern/pcre.ts';
import type { Exchange } from '../exchange.ts';
import { type Condition, compileClause, compileText } from '../expression.ts';
import { compileRegex, DirectiveError, type Module, type Use, warnUnsupported } from '../module.ts';
import { listSetting, type Setting } from '../scope.ts';
import type { Text } from '../server-variables.ts';

export interface HeaderRule {
  /** The header's name, in lower case. */
  readonly key: string;
  readonly condition: Condition | undefined;
  apply(headers: HeaderList, exchange: Exchange): HeaderList;
}

export const EARLY_REQUEST_RULES = listSetting<HeaderRule>();
export const REQUEST_RULES = listSetting<HeaderRule>();
/** httpd keeps two tables of response headers. The first is dropped when the server itself answers; both are sent. */
export const SUCCESS_RULES = listSetting<HeaderRule>();
export const ALWAYS_RULES = listSetting<HeaderRule>();

function compileValue(text: string, use: Use): Text {
  if (text.startsWith('expr=')) return compileText(text.slice(5), use.inputs.variables.environment);
  const parts = [...text.matchAll(/%(?:\{([^}]*)\})?(.?)|\\([\\nrt])|[^%\\]+|\\/gs)].map(
    ([all, name = '', letter, escaped]): Text => {
      const key = name.toLowerCase();
      if (letter === undefined)
        return () => (escaped === undefined ? all : escaped === '\\' ? '\\' : escaped === 't' ? '\t' : ' ');
      if (letter === '%' || letter === '') return () => '%';
      if (letter === 'e') return ({ env }) => env.get(key)?.replace(/[\r\n]/g, ' ') ?? '(null)';
      if (letter === 't') return (exchange) => exchange.unrepeatable(`t=${Math.floor(exchange.now * 1000)}`);
      if (letter === 's') return () => '(null)';
      if (letter === 'D')
        return (exchange) => exchange.unrepeatable(`D=${Math.max(0, Date.now() - exchange.now) * 1000}`);
      throw new DirectiveError(`%${letter} is not a format that a header's value can have`);
    },
  );
  return parts.reduce(
    (left, right) => (exchange) => left(exchange) + right(exchange),
    () => '',
  );
}

function edit(value: string, regex: Regex, replacement: string, all: boolean): string {
  let done = '';
  let rest = value;
  for (let captures = regex.exec(rest); captures; captures = all && captures[0] ? regex.exec(rest) : undefined) {
    const start = regex.search(rest);
    done += rest.slice(0, start) + substitute(replacement, captures);
    rest = rest.slice(start + (captures[0]?.length ?? 0));
  }
  return done + rest;
}

/** Changes the lines of one name, each in its place. */
function mapLines(headers: HeaderList, key: string, change: (value: string, nth: number) => string): HeaderList {
  let nth = 0;
  return headers.mapValues((value, lineKey) => (lineKey === key ? change(value, nth++) : value));
}

function compileAction(
  action: string,
  name: string,
  [first = '', second = '']: readonly string[],
  use: Use,
): HeaderRule['apply'] {
  const key = name.toLowerCase();
  if (action === 'unset') return (headers) => headers.without(key);
  if (action.startsWith('edit')) {
    const [regex, replacement] = [compileRegex(first, false, use), compileValue(second, use)];
    return (headers, exchange) =>
      mapLines(headers, key, (value) => edit(value, regex, replacement(exchange), action === 'edit*'));
  }
  const value = compileValue(first, use);
  if (action === 'set') return (headers, exchange) => headers.set(name, value(exchange));
  if (action === 'add') return (headers, exchange) => headers.add(name, value(exchange));
  return (headers, exchange) => {
    const added = value(exchange);
    if (!headers.has(key)) return headers.add(name, added);
    if (action === 'setifempty') return headers;
    const isListed = (line: string): boolean =>
      line.match(/(?:"[^"]*"?|[^,"])+/g)?.some((member) => member.trimStart() === added) ?? false;
    return mapLines(headers, key, (line, nth) =>
      nth > 0 || (action === 'merge' && isListed(line)) ? line : `${line}, ${added}`,
    );
  };
}

const VALUE_COUNTS = new Map(
  Object.entries({ unset: 0, set: 1, add: 1, append: 1, merge: 1, setifempty: 1, edit: 2, 'edit*': 2 }),
);

function readHeader(
  use: Use,
  [written = '', spelled = '', ...rest]: readonly string[],
  table: Setting<readonly HeaderRule[]>,
): void {
  const action = written.toLowerCase();
  const count = VALUE_COUNTS.get(action);
  if (action === 'echo' || action === 'note') {
    warnUnsupported(use, `${use.name} ${written}`);
    return;
  }
  if (count === undefined)
    throw new DirectiveError(`"${written}" is not one of ${[...VALUE_COUNTS.keys()].join(', ')}`);
  const name = spelled.replace(/:$/, '');
  if (!isToken(name)) throw new DirectiveError(`"${name}" is not the name of a header`);
  if (rest.length < count || rest.length > count + 1)
    throw new DirectiveError(`${action} takes a name and ${count} more, and then one condition`);
  const isEarly = rest[count]?.toLowerCase() === 'early';
  const condition = isEarly ? undefined : compileClause(rest[count], use.inputs.variables.environment);
  use.scope.append(isEarly && table === REQUEST_RULES ? EARLY_REQUEST_RULES : table, {
    key: name.toLowerCase(),
    condition,
    apply: compileAction(action, name, rest, use),
  });
}

export const headers: Module = {
  name: 'mod_headers',
  directives: {
    Header(use) {
      const when = /^(?:always|onsuccess)$/.exec(use.words[0]?.toLowerCase() ?? '')?.[0];
      readHeader(use, use.words.slice(when ? 1 : 0), when === 'always' ? ALWAYS_RULES : SUCCESS_RULES);
    },
    RequestHeader: (use) => readHeader(use, use.words, REQUEST_RULES),
  },
};

/** Runs rules on one table. `onChange` is told of each new state, since later conditions read it. */
export function applyHeaderRules(
  rules: readonly HeaderRule[],
  exchange: Exchange,
  start: HeaderList,
  onChange: (headers: HeaderList) => void,
): void {
  let current = start;
  for (const { condition, apply } of rules) {
    if (condition && !condition(exchange)) continue;
    current = apply(current, exchange);
    onChange(current);
  }
}
