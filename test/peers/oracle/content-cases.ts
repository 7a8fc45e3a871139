// Includes, substitutions and filter chains.

const part = (url: string, more = '') => `<!--#include virtual="${url}" ${more}-->`;
const echo = (name: string, more = '') => `<!--#echo ${more} var="${name}" -->`;

export const SSI_PAGES = {
  'ssi-variables': [
    '/p.html?$QUERY_STRING',
    '/p.html?${DOCUMENT_URI}x',
    '/a\\$b.html',
    '/p.html?$NOT_SET',
    '/p.html?a=1&amp;b=2',
  ]
    .map((url) => part(url))
    .join('|'),
  'ssi-echo': [
    'QUERY_STRING',
    'QUERY_STRING_UNESCAPED',
    'DOCUMENT_URI',
    'DOCUMENT_ARGS',
    'REQUEST_URI',
    'HTTP_X_IN',
    'HTTP_AUTHORIZATION',
    'FROM_CONFIG',
    'FROM_PROCESS',
    'REQUEST_METHOD',
    'SERVER_NAME',
  ]
    .map((name) => echo(name))
    .join('|'),
  'ssi-codings':
    ['none', 'url', 'urlencoded', 'base64', 'entity', 'odd']
      .map((coding) => echo('HTTP_X_IN', `encoding="${coding}"`))
      .join('|') + echo('QUERY_STRING', 'decoding="urlencoded"'),
  'ssi-set': `<!--#set var="a" value="1$HTTP_X_IN" --><!--#set var='b' value="\${a}\\"-->" -->${echo('b')}${part('/ssi-inner.html')}${echo('c')}`,
  'ssi-inner': `${echo('a')}${echo('DOCUMENT_URI')}<!--#set var="c" value=inner -->`,
  'ssi-if': `<!--#if expr="%{QUERY_STRING} =~ /^a=(.)/" -->A${echo('1')}<!--#if expr="v('HTTP_X_IN') == 'x'" -->X<!--#else -->no X<!--#endif -->
    <!--#elif expr='-n %{QUERY_STRING}' -->other${part('/p.html')}<!--#else -->none<!--#endif -->.`,
  'ssi-config': `<!--#config errmsg="[oops]" echomsg="[unset]" timefmt="%Y" -->${part('/denied/a.html')}${echo('NOT_SET')}${echo('DATE_GMT')}<!--#comment a="b" --><!--#odd -->`,
  'ssi-onerror': [
    part('/denied/a.html', 'onerror="/p.html"'),
    part('/p.html', 'onerror="/q.html"'),
    part('/denied/a.html', 'onerror="/denied/b.html"'),
  ].join('|'),
  'ssi-statuses': [204, 302, 404, 500].map((status) => part(`/status${status}.html`)).join('|') + part('/redirected'),
  'ssi-match': `<!--#if expr="%{QUERY_STRING} =~ /a=(.)/" -->${echo('0')}<!--#endif -->`,
  'ssi-name': echo('DOCUMENT_NAME'),
  lines: 'One one\ntwo <b>ONE</b> 1.5\n\nlast one',
};

const INCLUDES = `<Location />\nOptions +Includes\nSetOutputFilter INCLUDES\n</Location>
  <Location /denied>\nRequire all denied\n</Location>\nRedirect /redirected /p.html\nSetEnv FROM_CONFIG yes`;
const SUBSTITUTE = 'AddOutputFilterByType SUBSTITUTE text/html';
const GZIP = ' | Accept-Encoding: gzip';

export const CONTENT_CASES: [string, string, string[]][] = [
  [
    'includes with variables and conditions',
    INCLUDES,
    [
      ...Object.keys(SSI_PAGES).flatMap((name) => [
        `/${name}.html`,
        // The stand-in for the handler puts the query into the file's name.
        `/${name}.html${name === 'ssi-name' ? '' : '?a=1&b=%3C+;x'} | X-In: <a href="x y">&'`,
      ]),
      '/ssi-if.html?a=2 | X-In: x',
      '/ssi-if.html?b',
      '/ssi-echo.html | Authorization: secret',
    ],
  ],
  [
    'messages of includes',
    `${INCLUDES}\n<Location />\nSSIErrorMsg "[failed]"\nSSIUndefinedEcho "?"\n</Location>`,
    ['/ssi-onerror.html', '/ssi-echo.html'],
  ],
  [
    'Substitute',
    `${SUBSTITUTE}
    <Location /a>\nSubstitute s/one/two/\nSubstitute "s|two|3 $1|i"\n</Location>
    <Location /a/inner>\nSubstitute s/two/inner/\n</Location>
    <Location /a/before>\nSubstituteInheritBefore On\nSubstitute s/3/inner/\n</Location>
    <Location /b>\nSubstitute s#<b>(.*)</b>#[$1]#\nSubstitute s/1.5/$1/ni\nSubstitute s/^l/L/q\n</Location>`,
    ['/a/lines.html', '/a/lines.css', '/a/inner/lines.html', '/a/before/lines.html', '/b/lines.html', '/c/lines.html'],
  ],
  [
    'Substitute runs before includes if it is named first',
    `<Location />\nOptions +Includes\nSubstitute "s|last|<!--#echo var='DOCUMENT_URI' -->|"\n</Location>
    <Location /first>\nSetOutputFilter SUBSTITUTE;INCLUDES\n</Location>
    <Location /second>\nSetOutputFilter INCLUDES;SUBSTITUTE\n</Location>`,
    ['/first/lines.html', '/second/lines.html'],
  ],
  [
    'filter chains',
    `FilterDeclare zip
    FilterProvider zip DEFLATE "%{CONTENT_TYPE} =~ m#text/css|font#"
    FilterProvider edit SUBSTITUTE "%{CONTENT_TYPE} =~ /html/"
    FilterChain zip edit
    <Location />\nSubstitute s/one/two/\n</Location>
    <Location /less>\nFilterChain -zip\n</Location>
    <Location /none>\nFilterChain !\n</Location>
    <Location /only>\nFilterChain =zip\n</Location>`,
    ['', '/less', '/none', '/only'].flatMap((folder) =>
      ['long.css', 'long.ttf', 'long.png', 'lines.html'].map((name) => `${folder}/${name}${GZIP}`),
    ),
  ],
  [
    'compression of a type that is named',
    'AddOutputFilterByType DEFLATE application/x-font-ttf image/png',
    ['ttf', 'png', 'css'].map((type) => `/long.${type}${GZIP}`),
  ],
  [
    'Substitute and Header edit* match within the whole line',
    `${SUBSTITUTE}
    ${['s/one.*/X/', 's/^./X/', 's/\\\\b\\\\w/X/', 's/(?m)e$/X/', 's/e*/X/', 's/(?s)one.*/X/'].map((rule, index) => `<Location /${index}>\nSubstitute ${rule}\n</Location>`).join('\n')}
    Header edit* X-Render ^. X`,
    [0, 1, 2, 3, 4, 5].map((index) => `/${index}/lines.html`).concat('/0/status404/lines.html'),
  ],
  [
    'RequestHeader applies to an included part, and SetEnvIf does not',
    `${INCLUDES}\nRequestHeader set X-Req-Page secret
    <Location /part.html>\nRequestHeader unset X-Req-Page\nRequestHeader set X-Req-Part 1\n</Location>
    <Location /near.html>\nSetEnvIf Host . OPEN\nRequire env OPEN\n</Location>`,
    ['/ssi.html'],
  ],
];
