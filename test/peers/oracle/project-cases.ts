// What the boilerplate of real projects relies on: mod_proxy, macros and the rest of what Adobe's cloud allows.

const each = (starts: string[], ends: string[]) => starts.flatMap((start) => ends.map((end) => start + end));
const basic = (user: string) => ` | Authorization: Basic ${btoa(`${user}:secret`)}`;
const SPELLINGS = [
  '',
  '/a%2Bb',
  ';a=%3Bb%3D',
  '%3Ba=%2Fb;c=%252F',
  '/a%20b?q=%2B+x',
  '/caf%C3%A9',
  ';q=%7B%22a%5C%22%0A%22%7D',
];
const STATIC = '<Location />\nSetHandler none\n</Location>';

export const PROJECT_CASES: [string, string, string[]][] = [
  [
    'nocanon, with and without a rewrite before it',
    `AllowEncodedSlashes NoDecode
    RewriteEngine On
    RewriteRule ^/(query/.*)$ /$1;.json [PT]
    RewriteRule ^/moved(.*)$ /prefix$1 [PT]
    <LocationMatch "^/query/.*">\nProxyPassMatch \${RENDER}/backend nocanon\n</LocationMatch>
    ProxyPass /prefix \${RENDER}/backend nocanon
    ProxyPassMatch ^/group(/.*)$ \${RENDER}/backend$1 nocanon
    ProxyPass /canon \${RENDER}/backend`,
    each(['/query/q', '/prefix/q', '/moved/q', '/group/q', '/canon/q'], SPELLINGS),
  ],
  [
    'ProxyPass in sections',
    `<LocationMatch "/shop/api">\nProxyPass \${RENDER}/backend\n</LocationMatch>
    <LocationMatch "/wild/.*\\.json">\nProxyPass \${RENDER}/backend\n</LocationMatch>
    <LocationMatch "/api/graphql(/default)?$">\nProxyPassMatch \${RENDER}/backend$2\n</LocationMatch>
    <Location /plain>\nProxyPass \${RENDER}/backend\n</Location>
    <Location /plain/kept>\nProxyPass !\n</Location>
    ProxyPass /other \${RENDER}/backend/other`,
    each(
      [
        '/shop/api',
        '/shop/apix',
        '/other/shop/api',
        '/wild/a.json',
        '/api/graphql',
        '/api/graphql/default',
        '/plain',
        '/plain/kept',
      ],
      ['', '/x?a=1', '?a=1'],
    ),
  ],
  [
    'what mod_proxy changes in heads',
    `ProxyPass /p \${RENDER}/backend
    ProxyPassReverse /p \${RENDER}/backend
    ProxyPassReverseCookieDomain inner.test outer.test
    ProxyPassReverseCookiePath /backend /p
    <Location /p/bare>\nProxyAddHeaders Off\n</Location>
    <Location /p/path>\nProxyPassReverse /backend\n</Location>
    <Location /p/errors>\nProxyErrorOverride On 404\n</Location>`,
    [
      '/p/cookie',
      '/p/moved',
      '/p/relative',
      '/p/path/relative',
      '/p/bare',
      '/p/errors/status404',
      '/p/errors/status500',
    ],
  ],
  [
    'macros',
    `<Macro Mark $name $name_value @quoted \${braced}>
      Header set X-$name "$name_value \${braced}s"
      Header set X-Quoted @quoted
    </Macro>
    <Macro Area $path>
      <Location $path>
        Use mark In "two words" "a \\"b\\"" word
      </Location>
    </Macro>
    Use Area /one
    Use Area /two
    UndefMacro Area
    UndefMacro Mark`,
    ['/one', '/two', '/three'],
  ],
  [
    'AllowMethods',
    '<Location /a>\nAllowMethods GET OPTIONS\n</Location>\n<Location /a/open>\nAllowMethods reset\n</Location>\n<Location /a/post>\nAllowMethods POST\n</Location>',
    each(['GET ', 'HEAD ', 'POST ', 'PUT '], ['/a', '/a/open', '/a/post', '/b']).filter(
      (line) => !/HEAD \/a\/post/.test(line),
    ),
  ],
  [
    'groups',
    `<Location />\nAuthType Basic\nAuthName x\nAuthUserFile \${FOLDER}/users\nAuthGroupFile \${FOLDER}/groups\nRequire group Editors\n</Location>`,
    ['/a', ...['md5', 'sha', 'bcrypt'].map((user) => `/a${basic(user)}`)],
  ],
  [
    'an error page that redirects',
    'ErrorDocument 404 /e.html\nRewriteEngine On\nRewriteRule ^/gone$ - [R=404]\nRewriteRule ^/e\\.html$ https://help.test/404 [R=301,L]',
    ['/gone'],
  ],
  [
    'Vary after a rewrite in a folder',
    `${STATIC}\n<Directory \${FOLDER}/www/static>\nRewriteEngine On\nRewriteCond %{HTTP:X-In} odd\nRewriteRule ^a\\.txt$ a.css [L]\n</Directory>`,
    ['/static/a.txt', '/static/a.txt | X-In: odd'],
  ],
  [
    '<Files> on a page with a suffix',
    '<Files *.html>\nHeader set X-File html\n</Files>\n<Files *.css>\nHeader set X-File css\n</Files>',
    ['/a.html/b.css', '/static/a.css/b.html', '/static/a.html/b', '/static/a.html'],
  ],
  [
    'Alias with one argument, and OPTIONS on a file',
    `${STATIC}\n<Location /one>\nAlias \${FOLDER}/outside/b.txt\n</Location>\n<LocationMatch ^/tw+o>\nAlias \${FOLDER}/outside/b.txt\n</LocationMatch>
    <Location /kept>\nAliasPreservePath On\nAlias \${FOLDER}/outside\n</Location>`,
    [
      '/one',
      '/one/more',
      '/twwo.txt',
      '/kept/b.txt',
      'OPTIONS /static/a.txt',
      'OPTIONS /static/none.txt',
      'OPTIONS /static/none',
    ],
  ],
  [
    "a section's rewrite rules and redirects on a proxied request",
    `ProxyPass /p \${RENDER}/backend
    <Location /p>\nRewriteEngine On\nRewriteRule secret - [F]\nRewriteRule ^proxy:.*/marked - [E=MARK:1]
    RewriteRule /away https://other.test/ [R=301,L]\nHeader set X-Mark yes env=MARK\n</Location>
    <Location /p/old>\nRedirect 301 https://other.test/new\n</Location>`,
    ['/p/a', '/p/secret', '/p/a?secret', '/p/marked', '/p/away', '/p/old'],
  ],
  [
    '<Proxy> sees no query',
    `ProxyPass /p \${RENDER}/backend\nRewriteEngine On\nRewriteRule ^/r/(.*) \${RENDER}/backend/$1 [P]
    <ProxyMatch "\\.json$">\nRequire all denied\n</ProxyMatch>
    <Proxy \${RENDER}/backend/closed/*>\nRequire all denied\n</Proxy>
    <Proxy \${RENDER}/backend/closed/*.png>\nRequire all granted\n</Proxy>`,
    each(['/p', '/r'], ['/a.json', '/a.json?x=1', '/a?.json', '/closed/a?.png', '/closed/a.png?v=1']),
  ],
  [
    'a reversal to a whole URL, and a Host that a rule has set',
    `ProxyPass /p \${RENDER}/backend\nProxyPassReverse https://www.test/p \${RENDER}/backend\nRequestHeader set Host inner.test`,
    ['/p/moved'],
  ],
  [
    'backslashes in wildcards',
    `<Files *\\.json>\nRequire all denied\n</Files>\n<Location /content/*\\.xml>\nRequire all denied\n</Location>
    <Location /star\\**>\nRequire all denied\n</Location>`,
    ['/a.json', '/ajson', '/content/a.xml', '/star*a', '/stara'],
  ],
  [
    'expressions in Require and AuthName, and a group over two lines',
    `SetEnvIf Host . BANNED=md5
    <Location />\nAuthType Basic\nAuthName "%{HTTP_HOST} x"\nAuthUserFile \${FOLDER}/users\nAuthGroupFile \${FOLDER}/groups\n</Location>
    <Location /a>\n<RequireAll>\nRequire valid-user\nRequire not user %{env:BANNED} "no body"\n</RequireAll>\n</Location>
    <Location /b>\nRequire group %{req_novary:X-In}\n</Location>`,
    each(['/a', '/b | X-In: editors', '/b | X-In: long'], ['', basic('md5'), basic('sha')]),
  ],
];
