// Which output filters apply to an answer: by section, extension, type, or a chain of mod_filter.
import { memoizePerObject } from '../../../base/memo.ts';
import { intern } from '../../../base/strings.ts';
import { mediaType } from '../../../http/headers.ts';
import type { Reply } from '../../../http/message.ts';
import {
  type DirectiveUse,
  type Module,
  noteNoEffect,
  single,
  someWords,
  warnUnsupported,
  wordsOf,
} from '../../directives/module.ts';
import { listSetting, setting, tableSetting } from '../../directives/scope.ts';
import type { Exchange } from '../../exchange.ts';
import { type Condition, compileCondition } from '../../expression/parser.ts';
import { extensionKey, filterExtensionsOf, remover } from './mime.ts';

const KNOWN = ['includes', 'substitute', 'deflate'] as const;
export type Filter = (typeof KNOWN)[number];

const FILTERS = setting<readonly string[]>([]);
const FILTERS_BY_EXTENSION = tableSetting<string, readonly string[] | undefined>();
const FILTERS_BY_TYPE = setting<ReadonlyMap<string, readonly string[]>>(
  new Map(),
  (outer, inner) =>
    new Map([...outer, ...[...inner].map(([type, names]) => [type, [...(outer.get(type) ?? []), ...names]] as const)]),
);
/** For each declared filter, its providers, of which the last that matches runs. */
const PROVIDERS = tableSetting<string, readonly { readonly name: string; readonly condition: Condition }[]>();
/** The words of `FilterChain`, from the outermost section inwards. */
const FILTER_CHAIN = listSetting<string>();
/** mod_filter's entries in the order of their lines: the filters that are chosen by type, and the names in chains. */
const WRITTEN_ORDER = listSetting<string>();

const byTypeEntry = (name: string): string => `by type ${name}`;

function readFilters(word: string, use: DirectiveUse): string[] {
  const names = word.toLowerCase().replace('brotli_compress', 'deflate').split(';').map(intern);
  for (const name of names)
    if (!KNOWN.some((known) => known === name)) warnUnsupported(use, `The filter ${name.toUpperCase()}`);
  return names;
}

export const filter: Module = {
  directives: {
    SetOutputFilter: single(FILTERS, readFilters),
    AddOutputFilter(use) {
      const [filters = '', ...extensions] = someWords(use, 2);
      for (const extension of extensions)
        use.scope.put(FILTERS_BY_EXTENSION, extensionKey(extension), readFilters(filters, use));
    },
    RemoveOutputFilter: remover(FILTERS_BY_EXTENSION),
    AddOutputFilterByType(use) {
      const [filters = '', ...types] = someWords(use, 2);
      const names = readFilters(filters, use);
      for (const name of names) use.scope.append(WRITTEN_ORDER, byTypeEntry(name));
      for (const type of types.map((each) => each.toLowerCase()))
        use.scope.put(FILTERS_BY_TYPE, type, [...(use.scope.get(FILTERS_BY_TYPE).get(type) ?? []), ...names]);
    },
    FilterDeclare(use) {
      const [name = ''] = wordsOf(use, 1, 2);
      use.scope.put(PROVIDERS, name.toLowerCase(), []);
    },
    FilterProvider(use) {
      const [declared = '', provider = '', test = ''] = wordsOf(use, 3);
      const key = declared.toLowerCase();
      const added = {
        name: readFilters(provider, use).join(),
        condition: compileCondition(test, use.inputs.variables.environment),
      };
      use.scope.put(PROVIDERS, key, [...(use.scope.get(PROVIDERS).get(key) ?? []), added]);
    },
    FilterChain(use) {
      for (const word of someWords(use).map((each) => each.toLowerCase())) {
        // As in httpd, `-name` takes out only what its own section has added.
        if (word.startsWith('-'))
          use.scope.set(
            FILTER_CHAIN,
            use.scope.get(FILTER_CHAIN).filter((each) => each.replace(/^[=+@]/, '') !== word.slice(1)),
          );
        else use.scope.append(FILTER_CHAIN, word);
        use.scope.append(WRITTEN_ORDER, word.replace(/^[=+@]/, ''));
      }
    },
    FilterProtocol: (use) => noteNoEffect(use, 'FilterProtocol', 'each filter adjusts the headers by itself'),
  },
};

/** `!` empties the chain, `=name` replaces it, and any other word adds one. */
const chainOf = memoizePerObject((words: readonly string[]) =>
  words.reduce<string[]>((chain, word) => {
    const name = word.replace(/^[!=+@]/, '');
    return word === '!' ? [] : word.startsWith('=') ? [name] : chain.concat(name);
  }, []),
);

/** Each entry of the chain, with the filter that it stands for in this answer. */
function filtersInChain(exchange: Exchange, { headers }: Reply): { entry: string; name: string | undefined }[] {
  const { scope } = exchange;
  exchange.responseFields = headers.fields;
  return chainOf(scope.get(FILTER_CHAIN)).map((entry) => ({
    entry,
    name: scope
      .get(PROVIDERS)
      .get(entry)
      ?.findLast(({ condition }) => condition(exchange))?.name,
  }));
}

/** `named` if the configuration chose it for this type or extension, and `all` if it did so for a whole section. */
export function filterChoice(exchange: Exchange, wanted: Filter, reply: Reply): 'named' | 'all' | undefined {
  const { scope } = exchange;
  const byType = scope.get(FILTERS_BY_TYPE);
  const byExtension = scope.get(FILTERS_BY_EXTENSION);
  // mod_filter, which chooses by type and by chain, acts only on a 200. A 206 or 304 stands for one.
  const isSuccess = reply.status === 200 || reply.status === 206 || reply.status === 304;
  if (isSuccess && byType.size > 0 && byType.get(mediaType(reply.headers.get('content-type')))?.includes(wanted))
    return 'named';
  if (
    byExtension.size > 0 &&
    filterExtensionsOf(exchange).some((extension) => byExtension.get(extension)?.includes(wanted))
  )
    return 'named';
  if (
    isSuccess &&
    scope.get(FILTER_CHAIN).length > 0 &&
    filtersInChain(exchange, reply).some(({ name }) => name === wanted)
  )
    return 'named';
  return scope.get(FILTERS).includes(wanted) ? 'all' : undefined;
}

/** Of two filters that both apply, whether `one` runs first. httpd adds those of an extension, a section, then mod_filter. */
export function runsBefore(exchange: Exchange, one: Filter, other: Filter, reply: Reply): boolean {
  const { scope } = exchange;
  const byType = scope.get(FILTERS_BY_TYPE).get(mediaType(reply.headers.get('content-type'))) ?? [];
  const written = scope.get(WRITTEN_ORDER);
  const ofModFilter = [
    ...byType.map((name) => ({ entry: byTypeEntry(name), name })),
    ...filtersInChain(exchange, reply),
  ].sort((a, b) => written.indexOf(a.entry) - written.indexOf(b.entry));
  const order = [
    ...filterExtensionsOf(exchange).flatMap((extension) => scope.get(FILTERS_BY_EXTENSION).get(extension) ?? []),
    ...scope.get(FILTERS),
    ...ofModFilter.map(({ name }) => name),
  ];
  return order.indexOf(one) < order.indexOf(other);
}
