// mod_substitute: search and replace in a response, line by line.

import { TimeSlice } from '../../../base/time-slice.ts';
import { bodyStream, type Reply, streamFrom } from '../../../http/message.ts';
import {
  compileRegex,
  DirectiveError,
  type DirectiveUse,
  type Module,
  noteNoEffect,
  onlyWord,
  onOff,
  single,
  wholeNumber,
} from '../../directives/module.ts';
import { listSetting, setting } from '../../directives/scope.ts';
import type { Exchange } from '../../exchange.ts';
import { filterChoice } from './filter.ts';

type Substitution = (line: string) => string;

/** Those of a section come before those that it inherits, unless `SubstituteInheritBefore` is on. */
const OWN_FIRST = listSetting<Substitution>('inner');
const INHERITED_FIRST = listSetting<Substitution>();
const INHERITS_BEFORE = setting(false);
const LONGEST_LINE = setting(1024 * 1024);

/** `s/pattern/replacement/flags`, with any delimiter. */
function readSubstitution(use: DirectiveUse): void {
  const word = onlyWord(use);
  const [start, pattern, replacement, flags = '', ...rest] = word.split(word.charAt(1));
  if (
    start?.toLowerCase() !== 's' ||
    !pattern ||
    replacement === undefined ||
    rest.length > 0 ||
    /[^infq]/i.test(flags)
  )
    throw new DirectiveError(`"${word}" is not like s/pattern/replacement/, with the flags i, n, f or q`);
  const isFixed = /n/i.test(flags);
  const regex = compileRegex(isFixed ? pattern.replace(/\W/g, '\\$&') : pattern, /i/i.test(flags), use, false);
  if (/q/i.test(flags)) noteNoEffect(use, 'The flag q', 'each substitution always sees the result of the one before');
  const template = isFixed ? replacement.replace(/[\\$]/g, '\\$&') : replacement;
  for (const list of [OWN_FIRST, INHERITED_FIRST])
    use.scope.append(list, (line) => regex.replace(line, template, true));
}

export const substitute: Module = {
  directives: {
    Substitute: readSubstitution,
    SubstituteInheritBefore: onOff(INHERITS_BEFORE),
    SubstituteMaxLineLength: single(LONGEST_LINE, (word) => {
      const [, count = '', unit = ''] = /^(\d+)([bkmg]?)$/i.exec(word) ?? [];
      return wholeNumber(count || word) * 1024 ** Math.max(0, 'bkmg'.indexOf(unit.toLowerCase()));
    }),
  },
};

export function hasSubstitutions({ scope }: Exchange): boolean {
  return scope.get(OWN_FIRST).length > 0;
}

export function isMarkedForSubstitution(exchange: Exchange, reply: Reply): boolean {
  const isPlain = reply.status !== 101 && !reply.headers.has('content-encoding');
  return isPlain && hasSubstitutions(exchange) && filterChoice(exchange, 'substitute', reply) !== undefined;
}

async function* substituteLines({ scope }: Exchange, source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const substitutions = scope.get(scope.get(INHERITS_BEFORE) ? INHERITED_FIRST : OWN_FIRST);
  const slice = new TimeSlice();
  const change = (line: string): string => substitutions.reduce((text, each) => each(text), line);
  let unfinished = '';
  for await (const chunk of source) {
    const lines = chunk.toString('latin1').split('\n');
    let changed = '';
    for (const [index, text] of lines.entries()) {
      unfinished += text;
      if (unfinished.length > scope.get(LONGEST_LINE)) throw new Error('a line is over SubstituteMaxLineLength');
      if (index === lines.length - 1) break;
      changed += change(`${unfinished}\n`);
      unfinished = '';
      if (index % 64 === 0) await slice.pause();
    }
    yield Buffer.from(changed, 'latin1');
  }
  if (unfinished !== '') yield Buffer.from(change(unfinished), 'latin1');
}

/** The result has no validators, since it depends on the configuration too. */
export function applySubstitutions(exchange: Exchange, { status, headers: given, body }: Reply): Reply {
  const headers = given.without('etag', 'last-modified', 'accept-ranges');
  if (body.kind === 'omitted') return { status, headers, body: { kind: 'omitted', length: undefined } };
  const source = bodyStream(body);
  const stream = streamFrom(substituteLines(exchange, source), () => source.destroy());
  return { status, headers, body: { kind: 'stream', stream, length: undefined } };
}
