"""Tables 1 to 4 of Karmitsa, Gaudioso and Joki: evaluations from the standard starts.

Each row lists problems 1 to 10. A star marks an inaccurate result.
"""

_ROWS = {
    1000: {
        "lmbm": "37728* fail 3292 3450 326 1138 5690 6020 1128 11282",
        "dbundle": "6136 fail 3751 6917 1388 1075 13319 7617 1106 17377",
        "smdb": "63858 fail 61436 81449 fail 1719 246 1000166 fail 454",
        "smdba": "3002 fail 222 240 223 710 663 1999991 112 338",
        "smdbnm": "5999 fail 918 627 719 983 1225 192513 fail 1302",
    },
    10_000: {
        "lmbm": "fail fail 6082 7080 244 10108 8888 6232 fail fail",
        "dbundle": "179502 fail 3669 5144 307 10104 49823 11261 474* fail",
        "smdb": "913677 fail 31482 1000104 fail 15197 360 1000182 fail 3232",
        "smdba": "30014 fail 311 528300 5643 6421 1186 1999992 fail 113090",
        "smdbnm": "60003 fail 1059 9007 792 1175 895 361347 fail 1197",
    },
    100_000: {
        "lmbm": "fail fail 5796 10424 438 100142 fail 2100 1400 34630*",
        "dbundle": "fail fail 144 584 816 100100 53905 5141 1086* fail",
        "smdb": "fail fail 1000106 1000062 fail fail 310 1000131 fail 14755",
        "smdba": "fail fail 5145 1877517 8475 fail 7188 1999993 fail 5034",
        "smdbnm": "396980 fail 1270 5125 772 fail 2251 779804 fail 1757",
    },
    1_000_000: {
        "lmbm": "fail fail 1698 14302 1580 fail fail 2632 2748 fail",
        "dbundle": "fail fail 367 28099 772 fail fail 19727 3569* 14521*",
        "smdb": "fail fail 169205 129821 fail fail 317 174037 fail 41301",
        "smdba": "fail fail 254334 177304 70024 fail fail 279626 fail 222599",
        "smdbnm": "fail fail 103873 3698 11204 fail 2789 119455 fail 349915",
    },
}
EVALUATIONS = {n: {name: row.split() for name, row in rows.items()} for n, rows in _ROWS.items()}
