import {
  Field,
  fieldValue,
  indexOfField,
  isFieldValue,
  isToken,
  preparedField,
  removeFields,
  setField,
} from '../../../http/field.ts';
import { HeaderList, isHopByHop } from '../../../http/headers.ts';
import {
  compileRegex,
  DirectiveError,
  type DirectiveUse,
  type Module,
  noteNoEffect,
  warnUnsupported,
} from '../../directives/module.ts';
import { listSetting, type Setting } from '../../directives/scope.ts';
import type { Exchange, Step } from '../../exchange.ts';
import { type Stop, stop } from '../../exchange.ts';
import { keyOf } from '../../expression/environment.ts';
import { type Condition, compileClause, compileText } from '../../expression/parser.ts';
import { concatenate, constant, type Term } from '../../expression/terms.ts';

export interface HeaderRule {
  /** The header's name, in lower case. */
  readonly key: string;
  readonly condition: Condition | undefined;
  /** For `test` and `diff`. A rule for a request's header has none. */
  readonly step: Step | undefined;
  /** Changes the lines in place. */
  apply(fields: Field[], exchange: Exchange): void;
}

const EARLY_REQUEST_RULES = listSetting<HeaderRule>();
const REQUEST_RULES = listSetting<HeaderRule>();
/** httpd keeps two tables of response headers. The first is dropped when the server itself answers; both are sent. */
export const SUCCESS_RULES = listSetting<HeaderRule>();
export const ALWAYS_RULES = listSetting<HeaderRule>();

function compileValue(text: string, use: DirectiveUse): Term {
  if (text.startsWith('expr=')) return { value: compileText(text.slice(5), use.inputs.variables.environment) };
  const parts = [...text.matchAll(/%(?:\{([^}]*)\})?(.?)|\\([\\nrt])|[^%\\]+|\\/gs)].map(
    ([all, name = '', letter, escaped]): Term => {
      const key = keyOf(name);
      if (letter === undefined)
        return constant(escaped === undefined ? all : escaped === '\\' ? '\\' : escaped === 't' ? '\t' : ' ');
      if (letter === '%' || letter === '') return constant('%');
      if (letter === 'e') return { value: ({ env }) => env.get(key)?.replace(/[\r\n]/g, ' ') ?? '(null)' };
      if (letter === 't') return { value: ({ now }) => `t=${Math.floor(now * 1000)}` };
      if (letter === 's') return constant('(null)');
      if (letter === 'D') return { value: ({ now }) => `D=${Math.max(0, Date.now() - now) * 1000}` };
      throw new DirectiveError(`%${letter} is not a format that a header's value can have`);
    },
  );
  return concatenate(parts);
}

function isListed(line: string, member: string): boolean {
  if (!line.includes(member)) return false;
  return line.match(/(?:"[^"]*"?|[^,"])+/g)?.some((each) => each.trimStart() === member) ?? false;
}

function compileAction(
  action: string,
  name: string,
  [first = '', second = '']: readonly string[],
  use: DirectiveUse,
): HeaderRule['apply'] {
  const key = keyOf(name);
  if (action === 'unset') return (fields) => removeFields(fields, key);
  if (action.startsWith('edit')) {
    const [regex, replacement] = [compileRegex(first, false, use), compileValue(second, use).value];
    return (fields, exchange) => {
      for (const [index, field] of fields.entries()) {
        if (field.key === key)
          fields[index] = new Field(
            field.name,
            regex.replace(field.value, replacement(exchange), action === 'edit*'),
            key,
          );
      }
    };
  }
  const term = compileValue(first, use);
  const fixed = term.constant === undefined ? undefined : preparedField(name, term.constant);
  const fieldFor = (exchange: Exchange): Field => fixed ?? new Field(name, term.value(exchange), key);
  if (action === 'set') return (fields, exchange) => setField(fields, fieldFor(exchange));
  if (action === 'add') return (fields, exchange) => void fields.push(fieldFor(exchange));
  return (fields, exchange) => {
    const added = fieldFor(exchange);
    const index = indexOfField(fields, key);
    const present = index < 0 ? undefined : fields[index];
    if (!present) fields.push(added);
    else if (action === 'append' || (action === 'merge' && !isListed(present.value, added.value))) {
      fields[index] = new Field(present.name, `${present.value}, ${added.value}`, key);
    }
  };
}

const VALUE_COUNTS = new Map(
  Object.entries({ unset: 0, set: 1, add: 1, append: 1, merge: 1, setifempty: 1, edit: 2, 'edit*': 2 }),
);

function readHeader(
  use: DirectiveUse,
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
  if (table !== REQUEST_RULES && (isHopByHop(keyOf(name)) || keyOf(name) === 'content-length'))
    noteNoEffect(use, `A rule for ${name}`, 'the server writes that header itself');
  const isEarly = rest[count]?.toLowerCase() === 'early';
  if (isEarly && table !== REQUEST_RULES) warnUnsupported(use, '"early" on a response header');
  if (isEarly && table === REQUEST_RULES && use.section)
    warnUnsupported(use, 'An early rule in a section', 'Move it to the <VirtualHost>.');
  const condition = isEarly ? undefined : compileClause(rest[count], use.inputs.variables.environment);
  use.scope.append(isEarly && table === REQUEST_RULES ? EARLY_REQUEST_RULES : table, {
    key: keyOf(name),
    condition,
    step: table === REQUEST_RULES ? undefined : { kind: 'header', text: keyOf(name), place: use.place },
    apply: compileAction(action, name, rest, use),
  });
}

export const headers: Module = {
  directives: {
    Header(use) {
      const when = /^(?:always|onsuccess)$/.exec(use.words[0]?.toLowerCase() ?? '')?.[0];
      readHeader(use, use.words.slice(when ? 1 : 0), when === 'always' ? ALWAYS_RULES : SUCCESS_RULES);
    },
    RequestHeader: (use) => readHeader(use, use.words, REQUEST_RULES),
  },
};

/** Runs rules on one table, which later conditions read as it changes. */
export function applyHeaderRules(rules: readonly HeaderRule[], exchange: Exchange, fields: Field[]): void {
  for (const { condition, apply, step } of rules) {
    if (condition && !condition(exchange)) continue;
    apply(fields, exchange);
    if (step) exchange.steps?.push(step);
  }
}

function changeRequestHeaders(exchange: Exchange, rules: readonly HeaderRule[]): Stop | undefined {
  if (rules.length === 0) return undefined;
  const before = exchange.headers;
  const fields = before.fields.slice();
  exchange.headers = HeaderList.of(fields);
  applyHeaderRules(rules, exchange, fields);
  // A visitor's `Connection` must not take away what a rule has set.
  if (before.has('connection')) exchange.headers = exchange.headers.protect(rules.map(({ key }) => key));
  for (const { key } of rules) {
    const value = fieldValue(fields, key);
    if (key === 'content-length' ? value !== before.get(key) : value !== undefined && !isFieldValue(value))
      return stop(400);
  }
  return undefined;
}

export function applyEarlyRequestHeaders(exchange: Exchange): Stop | undefined {
  return exchange.cause.kind === 'visitor'
    ? changeRequestHeaders(exchange, exchange.server.get(EARLY_REQUEST_RULES))
    : undefined;
}

export function applyRequestHeaders(exchange: Exchange): Stop | undefined {
  return changeRequestHeaders(exchange, exchange.scope.get(REQUEST_RULES));
}
